//! A cache of the validator's context trees, each of which takes seconds to build.

use std::collections::BTreeMap;
use std::sync::Arc;

use covenant_daemon::compute;
use covenant_finality::{Consumer, ContextTree, Window};
use covenant_protocol::IdentityKey;
use tokio::sync::{Mutex, OnceCell};

/// Enough for the window in use, the next, and two that are being caught up on.
const MAX_TREES: usize = 4;

/// The trees of the last few windows that were asked for.
pub(super) struct TreeCache {
    consumer: Arc<Consumer>,
    key: Arc<IdentityKey>,
    /// Each window has its own cell, so that building one tree holds up no vote in another window.
    cells: Mutex<BTreeMap<Window, Arc<OnceCell<Arc<ContextTree>>>>>,
}

impl TreeCache {
    pub(super) fn new(consumer: Arc<Consumer>, key: Arc<IdentityKey>) -> Self {
        Self {
            consumer,
            key,
            cells: Mutex::default(),
        }
    }

    /// Returns the tree for `window`. A tree that is not in the cache is built on another thread.
    pub(super) async fn get(&self, window: Window) -> Arc<ContextTree> {
        let cell = {
            let mut cells = self.cells.lock().await;
            if cells.len() >= MAX_TREES && !cells.contains_key(&window) {
                cells.pop_first();
            }
            Arc::clone(cells.entry(window).or_default())
        };
        let consumer = Arc::clone(&self.consumer);
        let key = Arc::clone(&self.key);
        let build = move || Arc::new(ContextTree::new(&consumer, &key, window));
        Arc::clone(cell.get_or_init(|| compute(build)).await)
    }
}
