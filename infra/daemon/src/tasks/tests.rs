//! How a daemon's tasks end.

use std::future::{pending, ready};
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::*;

fn ended(name: &str) -> Result<(), LostTask> {
    Err(LostTask::Ended(name.to_owned()))
}

fn panicked(name: &str) -> Result<(), LostTask> {
    Err(LostTask::Panicked(name.to_owned()))
}

/// Starts a task that cleans up slowly, and returns the flag that it sets last.
fn spawn_cleaner(tasks: &Tasks) -> Arc<AtomicBool> {
    let cleaned = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&cleaned);
    tasks.spawn_graceful("cleaner", |stop| async move {
        stop.cancelled().await;
        compute(|| ()).await;
        flag.store(true, Ordering::SeqCst);
    });
    cleaned
}

#[tokio::test]
async fn a_shutdown_stops_every_kind_of_task_and_waits_for_it() {
    let tasks = Tasks::new();
    let held = Arc::new(());
    let holder = || {
        let held = Arc::clone(&held);
        async move {
            let _held = held;
            pending::<()>().await;
        }
    };
    tasks.spawn("plain", holder());
    tasks.supervisor().spawn("work", holder());
    let blocking = holder();
    tasks.spawn_blocking("blocking", move |stop| {
        Handle::current().block_on(stop.run_until_cancelled(blocking));
    });
    let cleaned = spawn_cleaner(&tasks);

    assert_eq!(tasks.run(ready(())).await, Ok(()));
    assert!(cleaned.load(Ordering::SeqCst));
    assert_eq!(Arc::strong_count(&held), 1);
}

#[tokio::test]
async fn a_task_that_returns_is_an_error_and_the_others_still_clean_up() {
    let tasks = Tasks::new();
    let cleaned = spawn_cleaner(&tasks);
    tasks.spawn("quitter", ready(()));
    assert_eq!(tasks.run(pending()).await, ended("quitter"));
    assert!(cleaned.load(Ordering::SeqCst));
}

#[tokio::test]
async fn a_task_that_panics_is_an_error() {
    let tasks = Tasks::new();
    tasks.spawn("broken", async { panic!() });
    assert_eq!(tasks.run(pending()).await, panicked("broken"));
}

#[tokio::test]
async fn a_blocking_task_that_returns_is_an_error() {
    let tasks = Tasks::new();
    tasks.spawn_blocking("quitter", |_| ());
    assert_eq!(tasks.run(pending()).await, ended("quitter"));
}

#[tokio::test]
async fn a_blocking_task_that_panics_is_an_error() {
    let tasks = Tasks::new();
    tasks.spawn_blocking("broken", |_| panic!());
    assert_eq!(tasks.run(pending()).await, panicked("broken"));
}

#[tokio::test]
async fn a_task_that_cancels_its_own_token_is_still_lost() {
    let tasks = Tasks::new();
    tasks.spawn_graceful("quitter", |stop| async move { stop.cancel() });
    assert_eq!(tasks.run(pending()).await, ended("quitter"));
}

#[tokio::test]
async fn a_panic_during_the_stop_is_an_error() {
    let tasks = Tasks::new();
    tasks.spawn_graceful("broken", |stop| async move {
        stop.cancelled().await;
        panic!();
    });
    assert_eq!(tasks.run(ready(())).await, panicked("broken"));
}

#[tokio::test]
async fn a_panic_is_blamed_rather_than_the_task_that_ended_because_of_it() {
    let tasks = Tasks::new();
    let (sender, receiver) = oneshot::channel::<()>();
    tasks.spawn("reader", async { _ = receiver.await });
    tasks.spawn_blocking("writer", move |_| {
        let _sender = sender;
        panic!();
    });
    assert_eq!(tasks.run(pending()).await, panicked("writer"));
}

#[tokio::test]
async fn a_task_can_end_the_daemon_on_purpose() {
    let tasks = Tasks::new();
    let cleaned = spawn_cleaner(&tasks);
    let supervisor = tasks.supervisor();
    tasks.spawn("retiring", async move { supervisor.finish() });
    assert_eq!(tasks.run(pending()).await, Ok(()));
    assert!(cleaned.load(Ordering::SeqCst));
}

#[tokio::test]
async fn short_lived_work_may_end_but_not_panic() {
    let tasks = Tasks::new();
    let supervisor = tasks.supervisor();
    assert_eq!(supervisor.spawn("sum", ready(4)).await.unwrap(), Some(4));
    assert!(!tasks.0.ending.is_cancelled());

    supervisor.spawn("attempt", async { panic!() });
    assert_eq!(tasks.run(pending()).await, panicked("attempt"));
}

#[tokio::test]
async fn a_task_that_stops_first_can_still_use_the_others() {
    let tasks = Tasks::new();
    let (ask, asked) = oneshot::channel::<oneshot::Sender<()>>();
    tasks.spawn("server", async {
        asked.await.unwrap().send(()).unwrap();
        pending::<()>().await;
    });
    tasks.spawn_stopping_first("client", |stop| async move {
        stop.cancelled().await;
        compute(|| ()).await;
        let (reply, answer) = oneshot::channel();
        ask.send(reply).unwrap();
        answer.await.unwrap();
    });
    assert_eq!(tasks.run(ready(())).await, Ok(()));
}

#[tokio::test]
async fn dropping_the_tasks_stops_them() {
    let tasks = Tasks::new();
    let (alive, gone) = oneshot::channel::<()>();
    tasks.spawn("plain", async move {
        let _alive = alive;
        pending::<()>().await;
    });
    drop(tasks);
    assert!(gone.await.is_err());
}

#[tokio::test]
async fn slow_work_holds_up_no_task_on_a_runtime_with_one_thread() {
    let (began, has_begun) = oneshot::channel();
    let (release, released) = std::sync::mpsc::channel();
    let slow = compute(move || {
        began.send(()).unwrap();
        released.recv().unwrap()
    });
    let other = async {
        has_begun.await.unwrap();
        release.send(7).unwrap();
    };
    assert_eq!(tokio::join!(slow, other).0, 7);
}

#[tokio::test]
async fn a_panic_in_slow_work_is_its_callers() {
    let tasks = Tasks::new();
    tasks.spawn("verifier", compute(|| panic!()));
    assert_eq!(tasks.run(pending()).await, panicked("verifier"));
}
