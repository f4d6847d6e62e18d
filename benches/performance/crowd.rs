//! The largest committee, with many signers to a process.

use std::path::Path;
use std::process::Stdio;

use covenant_config::SignerConfig;
use covenant_devnet::Role;
use tokio::process::Command;

use crate::bonds::Bonds;
use crate::median;

/// The argument with which this program runs the signers whose configs follow.
pub(crate) const HOST: &str = "host";
const PER_PROCESS: usize = 125;

pub(crate) async fn host(configs: &[String]) -> anyhow::Result<()> {
    let mut signers = tokio::task::JoinSet::new();
    for path in configs {
        let mut config = SignerConfig::read(Path::new(path))?;
        config.bitcoin.rpc = None;
        config.metrics_listen = None;
        config.max_attempts = 8;
        signers.spawn(async move { covenant_signer::run(&config, std::future::pending()).await });
    }
    anyhow::bail!("a signer has stopped: {:?}", signers.join_next().await)
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let mut smallest = None;
    for (members, count) in [(100, 5), (300, 2), (1_000, 1)] {
        let mut bonds = Bonds::prepare(members).await?;
        bonds.devnet.spawn("coordinator")?;
        let configs = Vec::from_iter(
            bonds.devnet.manifest().processes[1..]
                .iter()
                .map(|signer| signer.config.clone()),
        );
        let mut hosts = Vec::new();
        for configs in configs.chunks(PER_PROCESS) {
            hosts.push(
                Command::new(std::env::current_exe()?)
                    .arg(HOST)
                    .args(configs)
                    // A thread each, as in a process of its own: reading the committee file would
                    // starve the others.
                    .env("TOKIO_WORKER_THREADS", PER_PROCESS.to_string())
                    .stdin(Stdio::null())
                    .kill_on_drop(true)
                    .spawn()?,
            );
        }
        let ended =
            futures_util::future::select_all(hosts.iter_mut().map(|host| Box::pin(host.wait())));
        tokio::select! {
            connected = bonds.devnet.wait_for_signers(members.into()) => connected?,
            (status, ..) = ended => anyhow::bail!("a process of signers has ended: {status:?}"),
        }
        let before = bonds.cpu(Role::Coordinator)?;
        let began = std::time::Instant::now();
        let package = bonds.one().await?;
        let times = [vec![began.elapsed()], bonds.many(count - 1, 1).await?].concat();
        let each = (bonds.cpu(Role::Coordinator)? - before) / count / u32::from(members);
        package.verify(bonds.devnet.committee(), None)?;
        let growth = each.div_duration_f64(*smallest.get_or_insert(each));
        println!(
            "{members} members: a bond takes {:.2?}; the coordinator needs {each:.2?} per member, {growth:.2} x that of 100",
            median(times)
        );
        drop(hosts);
        bonds.devnet.shut_down().await;
    }
    Ok(())
}
