//! Running a test as the root of namespaces of its own, so that it can change a network or mount a
//! disk without touching the machine's.

use std::process::Stdio;

use tokio::process::Command;

use super::Ran;

/// This variable is set in the copy of a test that runs inside the namespaces.
const INSIDE: &str = "COVENANT_TEST_IN_NAMESPACE";

/// Runs a script that must succeed, through `shell`.
pub(crate) async fn run_script(shell: &mut Command, script: &str) {
    shell
        .args(["-ec", script])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    Ran::of(shell).await.ok();
}

/// Starts the calling test again, and awaits `body` in that copy. `kind` is a flag of `unshare`,
/// such as `--net`. The test must be an ignored one.
pub(crate) async fn in_namespace(kind: &str, body: impl Future<Output = ()>) {
    if std::env::var_os(INSIDE).is_some() {
        return body.await;
    }
    let unshare = || {
        let mut command = Command::new(super::require_program("unshare"));
        command
            .args([kind, "--map-root-user"])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        command
    };
    let tried = Ran::of(unshare().arg("true")).await;
    assert_eq!(tried.code, Some(0), "this test needs namespaces: {tried:?}");

    // The harness names each test's thread after the test.
    let name = std::thread::current().name().unwrap().to_owned();
    let mut inner = unshare();
    inner
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "--exact", &name])
        .env(INSIDE, "1");
    Ran::of(&mut inner).await.prints("ok. 1 passed");
}
