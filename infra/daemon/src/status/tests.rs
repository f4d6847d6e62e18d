use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use covenant_store::Lock;
use tempfile::TempDir;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::address::socket_path;
use super::client::ask_until;
use super::*;

/// A daemon that holds a lock, and answers with the number 7.
struct Daemon {
    task: JoinHandle<()>,
    problem: watch::Receiver<Option<String>>,
    _lock: Lock,
}

impl Daemon {
    fn start(file: &Path) -> Self {
        let lock = Lock::take(file).unwrap();
        let (reports, problem) = watch::channel(None);
        let report = move |problem| _ = reports.send(problem);
        Self {
            task: tokio::spawn(StatusSocket::beside(file).serve(|| 7, report)),
            problem,
            _lock: lock,
        }
    }

    async fn stop(self) {
        self.task.abort();
        _ = self.task.await;
    }
}

fn database(folder: &TempDir) -> PathBuf {
    folder.path().join("signer.sqlite")
}

async fn answer(file: &Path) -> Option<u32> {
    let deadline = Instant::now() + Duration::from_secs(60);
    ask_until(file, deadline).await.into_answer()
}

async fn ask_briefly(file: &Path) -> Asked<u32> {
    ask_until(file, Instant::now() + Duration::from_millis(100)).await
}

#[tokio::test]
async fn a_daemon_answers_on_a_private_socket_and_removes_it_when_it_stops() {
    let folder = TempDir::new().unwrap();
    let file = database(&folder);
    let daemon = Daemon::start(&file);
    assert_eq!(answer(&file).await, Some(7));
    let socket = folder.path().join("signer.sqlite.sock");
    let mode = fs::metadata(&socket).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);

    daemon.stop().await;
    assert!(!socket.exists());
    assert!(matches!(ask::<u32>(&file).await, Asked::Stopped));
}

#[tokio::test]
async fn the_socket_of_a_killed_daemon_means_stopped_and_is_replaced() {
    let folder = TempDir::new().unwrap();
    let file = database(&folder);
    drop(UnixListener::bind(socket_path(&file)).unwrap());
    let asked = ask::<u32>(&file).await;
    assert!(!asked.is_running());
    assert!(asked.problem().unwrap().contains("stopped"));

    let _daemon = Daemon::start(&file);
    assert_eq!(answer(&file).await, Some(7));
}

#[tokio::test]
async fn a_daemon_that_takes_no_call_is_frozen_and_one_without_a_socket_is_silent() {
    let folder = TempDir::new().unwrap();
    let file = database(&folder);
    let _lock = Lock::take(&file).unwrap();
    let asked = ask_briefly(&file).await;
    assert!(matches!(asked, Asked::Silent(Silence::NoSocket)));
    assert!(asked.is_running());

    let _listener = UnixListener::bind(socket_path(&file)).unwrap();
    let asked = ask_briefly(&file).await;
    assert!(matches!(asked, Asked::Silent(Silence::Frozen)));
}

#[tokio::test]
async fn an_answer_of_another_shape_is_not_taken_for_health() {
    let folder = TempDir::new().unwrap();
    let file = database(&folder);
    let _daemon = Daemon::start(&file);
    assert_eq!(answer(&file).await, Some(7));
    let asked = ask::<String>(&file).await;
    assert!(matches!(asked, Asked::Silent(Silence::Garbled(_))));
}

#[tokio::test]
async fn a_path_longer_than_a_socket_address_works() {
    let folder = TempDir::new().unwrap();
    let deep = folder.path().join("deep".repeat(50));
    fs::create_dir(&deep).unwrap();
    let file = deep.join("signer.sqlite");
    let _daemon = Daemon::start(&file);
    assert_eq!(answer(&file).await, Some(7));
}

#[tokio::test]
async fn a_deleted_socket_is_made_again() {
    let folder = TempDir::new().unwrap();
    let file = database(&folder);
    let _daemon = Daemon::start(&file);
    assert_eq!(answer(&file).await, Some(7));
    fs::remove_file(socket_path(&file)).unwrap();
    assert_eq!(answer(&file).await, Some(7));
}

#[tokio::test]
async fn a_file_in_the_way_is_kept_and_is_a_problem_until_it_is_gone() {
    let folder = TempDir::new().unwrap();
    let file = database(&folder);
    let socket = socket_path(&file);
    fs::write(&socket, "notes").unwrap();
    let mut daemon = Daemon::start(&file);
    let problem = daemon.problem.wait_for(Option::is_some).await.unwrap();
    assert!(problem.as_ref().unwrap().contains("signer.sqlite.sock"));
    drop(problem);
    assert_eq!(fs::read_to_string(&socket).unwrap(), "notes");

    fs::remove_file(&socket).unwrap();
    daemon.problem.wait_for(Option::is_none).await.unwrap();
    assert_eq!(answer(&file).await, Some(7));
}
