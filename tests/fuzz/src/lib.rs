//! A target takes any bytes, and panics if the product does, or gives a result that it must not.
//! `tests/fuzz/run` searches for such bytes, and the test here replays what has been found.

mod records;
mod requests;
mod stack;
mod worker;

pub struct Target {
    pub name: &'static str,
    /// Says whether the input was taken, so that the test can tell when a seed has gone stale.
    pub run: fn(&[u8]) -> bool,
    /// Good inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [&Target; 9] = [
    &records::RECORDS,
    &requests::CURSORS,
    &requests::CREDENTIALS,
    &requests::BODIES,
    &requests::GITHUB,
    &requests::LINEAR,
    &worker::JSON_LINES,
    &worker::ACP,
    &worker::CHECKPOINTS,
];

/// The first byte of an input chooses one of `choices`, and the rest is for that.
fn choose<'a, T>(choices: &'a [T], input: &'a [u8]) -> (&'a T, &'a [u8]) {
    let (first, rest) = input.split_first().unwrap_or((&0, &[]));
    (&choices[usize::from(*first) % choices.len()], rest)
}

fn chosen(number: usize, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [&[number as u8], rest.as_ref()].concat()
}

#[test]
fn every_seed_is_taken_and_no_finding_does_harm() {
    for Target { name, run, seeds } in TARGETS {
        let seeds = seeds();
        assert!(!seeds.is_empty(), "{name} has no seeds");
        for seed in seeds {
            assert!(run(&seed), "{name} refuses {:?}", String::from_utf8_lossy(&seed));
            (0..seed.len()).step_by(seed.len() / 5 + 1).for_each(|end| _ = run(&seed[..end]));
        }
        let findings = std::fs::read_dir(format!("{}/findings/{name}", env!("CARGO_MANIFEST_DIR")));
        for finding in findings.into_iter().flatten() {
            run(&std::fs::read(finding.unwrap().path()).unwrap());
        }
    }
}
