//! People, and a worker for each protocol. A worker reads what its run was given before it reports
//! success. It also keeps the claims that it walked away from, and later writes under them as a
//! process does that was paused past its lease.

mod agents_worker;
mod holder;
mod launched_worker;
mod people;
mod runtime_worker;
mod work_worker;

use std::rc::Rc;

use rand::{RngExt, rngs::StdRng};
use tokio::task::spawn_local;

use crate::scene::Scene;

pub fn start(scene: &Rc<Scene>) {
    for number in 0..scene.workers.len() {
        spawn_local(agents_worker::run(scene.clone(), number));
    }
    let runners = Rc::default();
    for number in 0..2 {
        spawn_local(people::run(scene.clone()));
        spawn_local(work_worker::run(scene.clone(), number));
        spawn_local(runtime_worker::run(scene.clone(), Rc::clone(&runners)));
    }
    spawn_local(launched_worker::boot_machines(scene.clone()));
}

impl Scene {
    /// Whether to do something that makes more work, or goes wrong. Never once it is calm.
    fn dares(&self, random: &mut StdRng, chance: f64) -> bool {
        !self.is_calm.get() && random.random_bool(chance)
    }

    /// Now and then, one of the claims that was walked away from.
    fn resume<T>(&self, paused: &mut Vec<T>, random: &mut StdRng) -> Option<T> {
        (!paused.is_empty() && self.dares(random, 0.1))
            .then(|| paused.remove(random.random_range(0..paused.len())))
    }
}
