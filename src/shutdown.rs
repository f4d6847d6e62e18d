//! Learning that it is time to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Takes over SIGINT and SIGTERM at once, and returns a future that resolves at the first of them.
///
/// With `until_stdin_closes` it also resolves when standard input closes, so that a daemon does not
/// outlive the devnet that started it. SIGHUP is left alone, so that `nohup` works.
pub(crate) fn watch(until_stdin_closes: bool) -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let stdin_closed = CancellationToken::new();
    if until_stdin_closes {
        let stdin_closed = stdin_closed.clone();
        // A plain thread, because a read of standard input cannot be interrupted.
        std::thread::spawn(move || {
            _ = io::copy(&mut io::stdin(), &mut io::sink());
            stdin_closed.cancel();
        });
    }
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            () = stdin_closed.cancelled() => {}
        }
    })
}
