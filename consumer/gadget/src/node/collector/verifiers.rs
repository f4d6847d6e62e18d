//! Verifies packages and evidence on other threads, so that they hold up no task.
//!
//! A package costs up to a second of computing. If members are missing from it, its check also
//! reads Bitcoin blocks, which can take far longer. So each kind of work has a queue of its own.

use std::path::Path;
use std::sync::Arc;

use covenant_daemon::compute;
use covenant_finality::Evidence;
use covenant_protocol::{Committee, CommitteeId, Height, Package, Refusal, Tag, VerifiedPackage};
use covenant_staker::{StakerError, Verifier};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

/// How many checks of one kind run at once.
const AT_ONCE: usize = 2;

pub(crate) struct Verifiers {
    committees: Vec<Verifier>,
    /// For packages that every member has signed.
    offline: WorkQueue,
    /// For packages whose missing members must be looked up on Bitcoin.
    reading_blocks: WorkQueue,
    evidence: WorkQueue,
}

impl Verifiers {
    /// Each committee's blocks are cached in a file beside `chain_index`.
    pub(super) fn new(
        committees: Vec<Committee>,
        bitcoin: &covenant_chain::Node,
        chain_index: &Path,
    ) -> Self {
        let verifier = |committee: Committee| {
            let index = chain_index.with_file_name(format!("{}.sqlite", committee.id()));
            Verifier::with_node(Arc::new(committee), bitcoin.clone(), Some(index))
        };
        Self {
            committees: committees.into_iter().map(verifier).collect(),
            offline: WorkQueue::new(),
            reading_blocks: WorkQueue::new(),
            evidence: WorkQueue::new(),
        }
    }

    /// Whether the node has this committee's file.
    pub(crate) fn knows(&self, committee: CommitteeId) -> bool {
        self.of(committee).is_ok()
    }

    /// The verifier for a committee's packages.
    pub(super) fn of(&self, committee: CommitteeId) -> Result<&Verifier, Refusal> {
        let mut verifiers = self.committees.iter();
        let found = verifiers.find(|verifier| verifier.committee().id() == committee);
        found.ok_or_else(|| {
            let message = format!("this node has no file of committee {committee}");
            Refusal::new(Tag::WrongCommittee, message)
        })
    }

    /// Verifies a package that anyone may have sent.
    pub(super) async fn verify(&self, package: Package) -> Result<VerifiedPackage, StakerError> {
        let verifier = self.of(package.request.committee)?.clone();
        let queue = if package.members.len() < verifier.committee().members().len() {
            &self.reading_blocks
        } else {
            &self.offline
        };
        let work = async move { verifier.verify_for_tracking(&package).await };
        queue.run(work).await
    }

    /// Verifies a package that the consumer chain registers. Finality waits for it, so it joins no
    /// queue.
    pub(crate) async fn verify_funded(
        &self,
        package: Package,
        funded: Height,
    ) -> Result<VerifiedPackage, StakerError> {
        let verifier = self.of(package.request.committee)?.clone();
        off_runtime(async move { verifier.verify_funded(&package, funded).await }).await
    }

    /// Checks that evidence which anyone may have sent reveals a key.
    pub(super) async fn verify_evidence(&self, evidence: Evidence) -> Result<Evidence, Refusal> {
        let work = async move { evidence.key().map(|_| evidence) };
        self.evidence.run(work).await
    }
}

/// Runs a few pieces of slow work at a time, in the order in which they came.
struct WorkQueue(Arc<Semaphore>);

impl WorkQueue {
    fn new() -> Self {
        Self(Arc::new(Semaphore::new(AT_ONCE)))
    }

    async fn run<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> T {
        let permit = Arc::clone(&self.0).acquire_owned().await;
        // The permit goes with the work. A caller that hangs up must not free it while the work
        // still computes.
        off_runtime(async move {
            let _permit = permit;
            work.await
        })
        .await
    }
}

/// Runs work that both computes and waits on a thread of its own. Dropping the future ends the work
/// at its next wait.
async fn off_runtime<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    let abandoned = CancellationToken::new();
    let _abandon_on_drop = abandoned.clone().drop_guard();
    let work = Box::pin(work);
    let until_abandoned = async move {
        tokio::select! {
            // In this order, so that abandoned work does not touch a runtime that has shut down.
            biased;
            () = abandoned.cancelled() => None,
            output = work => Some(output),
        }
    };
    let runtime = Handle::current();
    let output = compute(move || runtime.block_on(until_abandoned)).await;
    output.expect("the work is abandoned only when this future is dropped")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::oneshot;

    use super::*;

    /// Far longer than any step takes. It is only reached when a test fails.
    const PATIENCE: Duration = Duration::from_secs(60);

    #[tokio::test]
    async fn work_that_blocks_its_thread_holds_up_no_task_and_keeps_its_permit_when_abandoned() {
        let queue = WorkQueue::new();
        let (began, has_begun) = oneshot::channel();
        let (release, is_released) = std::sync::mpsc::channel();
        let (ended, has_ended) = oneshot::channel();
        let work = async move {
            began.send(()).unwrap();
            ended.send(is_released.recv_timeout(PATIENCE)).unwrap();
        };
        // The test's runtime has one thread, so the second branch runs only if the work is on
        // another.
        tokio::select! {
            () = queue.run(work) => panic!("the work blocked the runtime"),
            _ = has_begun => {}
        }
        assert_eq!(queue.0.available_permits(), AT_ONCE - 1);
        release.send(()).unwrap();
        assert_eq!(has_ended.await, Ok(Ok(())));
    }

    #[tokio::test]
    async fn abandoned_work_ends_at_its_next_wait_and_frees_its_permit() {
        let queue = WorkQueue::new();
        let (began, has_begun) = oneshot::channel();
        let work = async move {
            began.send(()).unwrap();
            tokio::time::sleep(2 * PATIENCE).await;
        };
        tokio::select! {
            () = queue.run(work) => panic!("the work ran to its end"),
            _ = has_begun => {}
        }
        let all_permits = queue.0.acquire_many(AT_ONCE.try_into().unwrap());
        assert!(tokio::time::timeout(PATIENCE, all_permits).await.is_ok());
    }
}
