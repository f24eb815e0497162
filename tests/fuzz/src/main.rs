//! libFuzzer's entry point. `tests/fuzz/run` builds it, and names the target and its corpus.

#![no_main]

use std::{env, fs, path::Path, sync::LazyLock};

use leasehold_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("LEASEHOLD_FUZZ_TARGET").unwrap_or_default();
    let names = TARGETS.map(|target| target.name);
    TARGETS.iter().find(|it| it.name == name).unwrap_or_else(|| panic!("the targets are {names:?}"))
});

libfuzzer_sys::fuzz_target!(
    init: if let Ok(corpus) = env::var("LEASEHOLD_FUZZ_CORPUS") {
        for (number, seed) in (TARGET.seeds)().iter().enumerate() {
            fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).unwrap();
        }
    },
    |input: &[u8]| { (TARGET.run)(input); }
);
