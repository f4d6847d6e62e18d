//! Named tasks, where any early end is an error.
//!
//! A daemon that has lost a task must not look alive: a signer that no longer follows Bitcoin would
//! miss a challenge while it still answers its probes. So the daemon stops with an error, and its
//! service manager starts it again.

mod fault;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

/// A task that ended although the daemon had not told it to, or that panicked.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LostTask {
    /// The task with this name returned.
    #[error("the task `{0}` ended early")]
    Ended(String),
    /// The task with this name panicked. The panic's own message is on standard error.
    #[error("the task `{0}` panicked")]
    Panicked(String),
}

/// Tasks that are told to stop together.
#[derive(Debug, Default)]
struct Stage {
    stop: CancellationToken,
    /// Each running task holds a receiver, so the channel closes when the last task is gone.
    running: watch::Sender<()>,
}

impl Stage {
    async fn stop_and_wait(&self) {
        self.stop.cancel();
        self.running.closed().await;
    }
}

#[derive(Debug, Default)]
struct Shared {
    /// The tasks that need the others while they stop.
    first: Stage,
    rest: Stage,
    /// Cancelled when a task is lost, or ends the daemon on purpose.
    ending: CancellationToken,
    /// The first task that panicked.
    panicked: OnceLock<String>,
    /// The first task that returned early.
    ended: OnceLock<String>,
}

impl Shared {
    fn lose(&self, lost: LostTask) {
        _ = match lost {
            LostTask::Panicked(name) => self.panicked.set(name),
            LostTask::Ended(name) => self.ended.set(name),
        };
        self.ending.cancel();
    }

    fn outcome(&self) -> Result<(), LostTask> {
        // A panic closes its task's channels before it is caught, so its victims may be seen to end
        // first.
        match (self.panicked.get(), self.ended.get()) {
            (Some(name), _) => Err(LostTask::Panicked(name.clone())),
            (None, Some(name)) => Err(LostTask::Ended(name.clone())),
            (None, None) => Ok(()),
        }
    }

    /// Judges the end of a task that was meant to run until `stop`.
    fn task_ended(&self, name: String, outcome: std::thread::Result<()>, stop: &CancellationToken) {
        if outcome.is_err() {
            self.lose(LostTask::Panicked(name));
        } else if !stop.is_cancelled() && !self.ending.is_cancelled() {
            self.lose(LostTask::Ended(name));
        }
    }
}

/// The tasks of one daemon. Each starts at once, and is meant to run until the daemon stops.
///
/// Dropping this value tells every task to stop, but only [`run`](Self::run) waits for them.
#[derive(Debug, Default)]
pub struct Tasks(Arc<Shared>);

impl Tasks {
    /// Makes an empty set of tasks.
    pub fn new() -> Self {
        Self::default()
    }

    /// A handle through which tasks start short-lived work, or end the daemon.
    pub fn supervisor(&self) -> Supervisor {
        Supervisor(Arc::clone(&self.0))
    }

    /// Starts a task that has nothing to clean up. It is dropped when the daemon stops.
    pub fn spawn(&self, name: impl Into<String>, task: impl Future<Output = ()> + Send + 'static) {
        // Boxed, because each wrapper around a future holds another copy of it.
        let task = Box::pin(task);
        self.spawn_graceful(name, |stop| async move {
            stop.run_until_cancelled(task).await;
        });
    }

    /// Starts a task that watches its token, cleans up and returns. The daemon waits for it.
    pub fn spawn_graceful<F>(
        &self,
        name: impl Into<String>,
        task: impl FnOnce(CancellationToken) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        self.spawn_in(&self.0.rest, name.into(), task);
    }

    /// Like [`spawn_graceful`](Self::spawn_graceful), for a task that needs the others while it
    /// cleans up. They are told to stop only once it has returned. One of them may be lost by then,
    /// so it must bound its own wait.
    pub fn spawn_stopping_first<F>(
        &self,
        name: impl Into<String>,
        task: impl FnOnce(CancellationToken) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        self.spawn_in(&self.0.first, name.into(), task);
    }

    fn spawn_in<F>(&self, stage: &Stage, name: String, task: impl FnOnce(CancellationToken) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        tracing::debug!("starting the task `{name}`");
        let shared = Arc::clone(&self.0);
        let stop = stage.stop.clone();
        let running = stage.running.subscribe();
        // A child token, so that a task which cancels its own cannot stop the others unnoticed.
        let mut task = Box::pin(task(stop.child_token()));
        tokio::spawn(async move {
            let watched = async {
                fault::inject(&name);
                task.as_mut().await;
            };
            let outcome = AssertUnwindSafe(watched).catch_unwind().await;
            shared.task_ended(name, outcome, &stop);
            drop(task);
            drop(running);
        });
    }

    /// Like [`spawn_graceful`](Self::spawn_graceful), for a task that blocks. It gets a thread of
    /// its own.
    pub fn spawn_blocking(
        &self,
        name: impl Into<String>,
        task: impl FnOnce(CancellationToken) + Send + 'static,
    ) {
        let name = name.into();
        tracing::debug!("starting the task `{name}`");
        let shared = Arc::clone(&self.0);
        let running = shared.rest.running.subscribe();
        tokio::task::spawn_blocking(move || {
            let stop = &shared.rest.stop;
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                fault::inject(&name);
                task(stop.child_token());
            }));
            shared.task_ended(name, outcome, stop);
            drop(running);
        });
    }

    /// Waits until `shutdown` resolves, a task is lost or a task ends the daemon. Then it stops
    /// every task, and returns once all are gone. A panic during the stop is an error too.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), LostTask> {
        let shared = &self.0;
        shared.ending.run_until_cancelled(shutdown).await;
        shared.first.stop_and_wait().await;
        shared.rest.stop_and_wait().await;
        shared.outcome()
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        self.0.first.stop.cancel();
        self.0.rest.stop.cancel();
    }
}

/// A handle to a daemon's [`Tasks`], for use inside them.
#[derive(Debug, Clone)]
pub struct Supervisor(Arc<Shared>);

impl Supervisor {
    /// Starts short-lived work, such as one attempt or one connection. It may end at any time, but
    /// its panic stops the daemon. It is dropped when the daemon stops.
    ///
    /// The handle yields `None` after a panic or a stop. Dropping the handle leaves the work
    /// running.
    pub fn spawn<T: Send + 'static>(
        &self,
        name: &'static str,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        tokio::spawn(self.supervise(name, work))
    }

    /// Wraps `work` as [`spawn`](Self::spawn) does, for a caller that spawns it in a `JoinSet` of
    /// its own.
    pub fn supervise<F: Future>(
        &self,
        name: &'static str,
        work: F,
    ) -> impl Future<Output = Option<F::Output>> + use<F> {
        let shared = Arc::clone(&self.0);
        let running = shared.rest.running.subscribe();
        let work = Box::pin(work);
        async move {
            let _running = running;
            let watched = async {
                fault::inject(name);
                shared.rest.stop.run_until_cancelled(work).await
            };
            match AssertUnwindSafe(watched).catch_unwind().await {
                Ok(output) => output,
                Err(_) => {
                    shared.lose(LostTask::Panicked(name.to_owned()));
                    None
                }
            }
        }
    }

    /// Stops the daemon without an error, because its work is done. The calling task may then
    /// return.
    pub fn finish(&self) {
        self.0.ending.cancel();
    }
}

/// Runs slow work, such as verifying a package, on another thread, so that it holds up no task.
///
/// A panic in `work` continues in the caller. Dropping the future does not interrupt the work, so a
/// permit that bounds such work belongs inside the closure.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let error = match tokio::task::spawn_blocking(work).await {
        Ok(output) => return output,
        Err(error) => error,
    };
    match error.try_into_panic() {
        Ok(panic) => resume_unwind(panic),
        // Only a runtime that shuts down cancels blocking work, and it drops the caller next.
        Err(_) => std::future::pending().await,
    }
}
