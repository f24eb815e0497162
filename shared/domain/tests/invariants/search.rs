//! Visits every state that a number of moves can reach, with stateright. `tests/model-check` goes
//! deeper than CI does.

use std::{
    fmt::Debug,
    hash::{DefaultHasher, Hash, Hasher},
};

use serde::Serialize;
use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::Verdict;

pub trait System: Send + Sync + 'static {
    type State: Clone + Debug + Hash + Send + Sync;
    type Move: Clone + Debug + PartialEq + Send + Sync;

    fn starts(&self) -> Vec<Self::State>;
    fn moves(&self, state: &Self::State) -> Vec<Self::Move>;
    fn take(state: &mut Self::State, next: &Self::Move) -> Verdict;
    /// Whether all ends well from here, once nothing more goes wrong.
    fn finish(state: &Self::State) -> Verdict;
    /// Some state must be such, or the bound is too small to mean anything.
    fn is_telling(&self, state: &Self::State) -> bool;
}

pub fn hash_stored(value: &impl Serialize, hasher: &mut impl Hasher) {
    hasher.write(&rmp_serde::to_vec(value).unwrap());
}

#[derive(Debug, Clone)]
struct Node<State> {
    state: State,
    verdict: Verdict,
    /// The hash of `state`.
    print: u64,
    /// Part of a node's identity: a depth-first search may first meet a state by a longer way.
    depth: u8,
}

impl<State: Hash> Node<State> {
    fn new(state: State, verdict: Verdict, depth: u8) -> Self {
        let mut hasher = DefaultHasher::new();
        (&state, verdict).hash(&mut hasher);
        Self { state, verdict, print: hasher.finish(), depth }
    }
}

impl<State> Hash for Node<State> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.print, self.depth).hash(hasher);
    }
}

impl<State> PartialEq for Node<State> {
    fn eq(&self, other: &Self) -> bool {
        (self.print, self.depth) == (other.print, other.depth)
    }
}

struct Bounded<S> {
    system: S,
    depth: u8,
}

const SOUND: &str = "the invariants hold, and all can still end";
const TELLING: &str = "the bound reaches a telling state";

fn judge<S: System>(node: &Node<S::State>) -> Verdict {
    node.verdict.and_then(|()| S::finish(&node.state))
}

impl<S: System> Model for Bounded<S> {
    type State = Node<S::State>;
    type Action = S::Move;

    fn init_states(&self) -> Vec<Self::State> {
        self.system.starts().into_iter().map(|state| Node::new(state, Ok(()), 0)).collect()
    }

    fn actions(&self, node: &Self::State, moves: &mut Vec<S::Move>) {
        if node.depth < self.depth && node.verdict.is_ok() {
            moves.extend(self.system.moves(&node.state));
        }
    }

    fn next_state(&self, node: &Self::State, next: S::Move) -> Option<Self::State> {
        let mut state = node.state.clone();
        let verdict = S::take(&mut state, &next);
        Some(Node::new(state, verdict, node.depth + 1)).filter(|new| new.print != node.print)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(SOUND, |_, node| judge::<S>(node).is_ok()),
            Property::sometimes(TELLING, |model: &Self, node: &Self::State| {
                model.system.is_telling(&node.state)
            }),
        ]
    }
}

/// Searches to `depth` moves, and to `LEASEHOLD_MODEL_DEEPER` more if that is set.
pub fn search<S: System>(name: &str, system: S, depth: u8) {
    let deeper = std::env::var("LEASEHOLD_MODEL_DEEPER").map_or(0, |more| more.parse().unwrap());
    let depth = depth + deeper;
    let checker = Bounded { system, depth }.checker().finish_when(HasDiscoveries::AnyFailures);
    let checker = checker.spawn_dfs().join();
    if let Some(path) = checker.discovery(SOUND) {
        let (last, fault) = (path.last_state().clone(), judge::<S>(path.last_state()).unwrap_err());
        let moves: Vec<_> = path.into_actions().iter().map(|it| format!("{it:?}")).collect();
        panic!("{name} breaks invariant {fault}, after\n{}\nin {:?}", moves.join("\n"), last.state);
    }
    checker.assert_any_discovery(TELLING);
    println!("{name}: {depth} moves, {} states", checker.unique_state_count());
}
