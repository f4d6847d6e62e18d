//! Learning that it is time to stop.

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// Takes over SIGINT and SIGTERM at once, and resolves at the first of them; or, if asked, when standard
/// input closes. SIGHUP is left alone, so that `nohup` works.
pub(crate) fn watch(stdin_too: bool) -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let (closed, on_close) = oneshot::channel();
    if stdin_too {
        std::thread::spawn(move || {
            closed.send(std::io::copy(&mut std::io::stdin(), &mut std::io::sink()))
        });
    }
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Ok(_) = on_close => {}
        }
    })
}
