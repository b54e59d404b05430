//! Tells whoever keeps a plan that the session's indexes have changed.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(crate) trait KeepsPlans: Send + Sync {
    /// Lets go of them, and so of the trees that they hold.
    fn forget_plans(&self);
}

#[derive(Debug, Default)]
pub(crate) struct Epoch {
    number: AtomicU64,
    keepers: Mutex<Vec<Weak<dyn KeepsPlans>>>,
}

impl Epoch {
    pub fn now(&self) -> u64 {
        self.number.load(Ordering::SeqCst)
    }

    pub fn subscribe(&self, keeper: Weak<dyn KeepsPlans>) {
        let mut keepers = self.keepers.lock();
        keepers.retain(|known| known.strong_count() > 0);
        keepers.push(keeper);
    }

    /// Call it after the change.
    pub fn advance(&self) {
        self.number.fetch_add(1, Ordering::SeqCst);
        let keepers: Vec<Arc<_>> = self.keepers.lock().iter().filter_map(Weak::upgrade).collect();
        keepers.iter().for_each(|keeper| keeper.forget_plans());
    }
}
