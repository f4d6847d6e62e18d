//! Every fault of a machine against every daemon. `status`, `/readyz`, the metrics and the alert
//! rules must agree on each, and must all recover once it is gone.

mod site;
mod view;

use self::site::{Daemon, Site};
use self::view::Expected;
use crate::rig::*;

#[derive(Debug, Clone, Copy)]
enum Fault {
    /// The Bitcoin node does not answer.
    NodeStopped,
    /// Its last block is half a day old.
    NodeStale,
    /// It has far more headers than blocks.
    NodeLagging,
    /// It forbids a method that the next block will need.
    NodeUnfit,
    DiskFull,
    DatabaseDamaged,
    ProcessFrozen,
}

/// The table: what each daemon must say of each fault. Nothing asks a daemon for work meanwhile.
fn expected(fault: Fault, daemon: Daemon) -> Expected {
    use {Daemon::*, Expected::*, Fault::*};
    match (fault, daemon) {
        // An auditor's problems are public, so they name no file and no address.
        (NodeStopped | NodeLagging, Auditor) => NotReady("down or behind"),
        (DiskFull, Auditor) => NotReady("cannot be written"),

        (NodeStopped, _) => NotReady("the Bitcoin node"),
        (NodeStale, _) => NotReady("max_tip_age"),
        (NodeLagging, _) => NotReady("still catching up"),
        (NodeUnfit, _) => NotReady("getblock"),

        (DiskFull, _) => NotReady("full"),

        // An auditor's only database is its cache, which it makes again.
        (DatabaseDamaged, Auditor) => Warns("the cache of blocks"),
        (DatabaseDamaged, _) => NotReady("restore"),

        (ProcessFrozen, _) => Down("does not answer"),
    }
}

/// Checks some rows of the table on one site.
async fn check(site: &mut Site, faults: &[Fault]) {
    site.wait_until_all(|_| Expected::Well).await;
    for &fault in faults {
        println!("{fault:?}");
        site.inflict(fault).await;
        site.wait_until_all(|daemon| expected(fault, daemon)).await;
        site.mend(fault).await;
        site.wait_until_all(|_| Expected::Well).await;
    }
    site.assert_works().await;
}

mod needs_prometheus {
    use super::Fault::*;
    use super::*;

    #[tokio::test]
    #[ignore = "needs Prometheus"]
    async fn every_daemon_reports_a_stopped_stale_lagging_or_unfit_node_and_recovers() {
        let mut site = Site::start(Site::prepare().await).await;
        check(&mut site, &[NodeStopped, NodeStale, NodeLagging, NodeUnfit]).await;
    }

    #[tokio::test]
    #[ignore = "needs Prometheus"]
    async fn every_daemon_reports_a_frozen_process_or_a_damaged_database_and_recovers() {
        let mut site = Site::start(Site::prepare().await).await;
        check(&mut site, &[ProcessFrozen, DatabaseDamaged]).await;
    }

    mod needs_namespaces {
        use super::*;

        #[tokio::test]
        #[ignore = "needs Prometheus and namespaces"]
        async fn every_daemon_reports_a_full_disk_and_recovers() {
            let on_a_small_disk = async {
                let prepared = Site::prepare().await;
                prepared.move_to_a_small_disk().await;
                let mut site = Site::start(prepared).await;
                check(&mut site, &[DiskFull]).await;
            };
            Box::pin(in_namespace("--mount", on_a_small_disk)).await;
        }
    }
}
