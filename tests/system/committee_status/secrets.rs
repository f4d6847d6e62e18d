//! The one-time secret of a challenge: where it cannot be kept, when it is lost, and when it must
//! not be given up.

use std::fs;
use std::path::PathBuf;

use bitcoin::Txid;

use super::*;

/// Returns the folder in which `signer-1` keeps its copies, once it has made that.
async fn secret_folder(net: &Net) -> PathBuf {
    let config = SignerConfig::read(&net.process(SIGNER).config).unwrap();
    let runtime_dir = config.runtime_dir.unwrap();
    let identity = net.seed(SIGNER).identity().public().to_string();
    until_some!({
        let entries = fs::read_dir(&runtime_dir).unwrap();
        let mut folders = entries.map(|entry| entry.unwrap().path());
        folders.find(|folder| folder.to_string_lossy().contains(&identity[..12]))
    })
}

/// Mines a challenge and both members' commitments. The sign window is still blocks away.
async fn commit_on_chain(net: &mut Net) -> Txid {
    let request = net.request("a").await;
    let txid = net.challenge(&request).await;
    let height = net.tip().await.plus(3u32);
    net.mine_to(txid, &members([1, 2]), height).await;
    net.signer_at_tip(SIGNER).await;
    txid
}

/// Puts a file in the place of the folder, which stops even root from writing there.
async fn block_secret_folder(net: &Net) {
    let folder = secret_folder(net).await;
    // The signer makes the folder again whenever it is missing, so this may take several tries.
    while !folder.is_file() {
        _ = fs::remove_dir_all(&folder);
        _ = fs::write(&folder, "");
    }
}

#[tokio::test]
async fn a_secret_that_a_reboot_loses_is_a_problem_long_before_the_sign_window() {
    let mut net = Net::running(2).await;
    let txid = commit_on_chain(&mut net).await;
    net.kill(SIGNER).await.unwrap();
    fs::remove_dir_all(secret_folder(&net).await).unwrap();
    net.spawn(SIGNER).unwrap();
    let lost = format!("secret for challenge {txid} is lost");
    wait_for_grave_problem(&net, SIGNER, "answering challenges", &lost).await;
}

#[tokio::test]
async fn a_runtime_dir_that_cannot_be_written_is_a_problem_and_the_signer_answers_all_the_same() {
    let mut net = Net::running(2).await;
    block_secret_folder(&net).await;
    wait_for_grave_problem(&net, SIGNER, "runtime_dir", "mend the folder").await;
    let txid = commit_on_chain(&mut net).await;
    wait_for_grave_problem(&net, SIGNER, "one-time secret", "do not restart").await;
    net.mine_verdict(txid, &members([1, 2])).await;
    assert_eq!(net.verdicts(txid).await, ["signed", "signed"]);

    fs::remove_file(secret_folder(&net).await).unwrap();
    wait_for_recovery(&net, SIGNER, "one-time secret").await;
}

mod needs_no_swap {
    use super::*;

    #[tokio::test]
    #[ignore = "needs a machine without swap"]
    async fn a_wiped_copy_is_written_again_and_outlives_a_restart() {
        require_no_swap();
        let mut net = Net::running(2).await;
        let txid = commit_on_chain(&mut net).await;
        let copy = secret_folder(&net).await.join(txid.to_string());
        fs::remove_file(&copy).unwrap();
        until!(fs::metadata(&copy).is_ok_and(|file| file.len() >= 32));
        net.crash_and_restart(SIGNER).await;
        net.mine_verdict(txid, &members([1, 2])).await;
        assert_eq!(net.verdicts(txid).await, ["signed", "signed"]);
        assert!(!copy.exists());
    }

    #[tokio::test]
    #[ignore = "needs a machine without swap"]
    async fn a_signer_with_a_new_index_keeps_its_secret_while_its_node_lacks_the_challenge() {
        require_no_swap();
        let (mut net, proxy) = with_signer_behind_proxy().await;
        let before = chain_info(&net).await;
        let txid = commit_on_chain(&mut net).await;

        net.stop(SIGNER).await.unwrap();
        fs::remove_file(net.path("net/signer-1/chain.sqlite")).unwrap();
        show_chain(&proxy, before);
        net.spawn(SIGNER).unwrap();
        wait_for_grave_problem(&net, SIGNER, "following Bitcoin", "is behind").await;

        proxy.heal();
        wait_for_recovery(&net, SIGNER, "following Bitcoin").await;
        net.mine_verdict(txid, &members([1, 2])).await;
        assert_eq!(net.verdicts(txid).await, ["signed", "signed"]);
    }
}
