//! Targets for `cargo fuzz`: what Glance parses itself from users, disks and peers, and what it then does with it.
//!
//! Checksums and signatures are waved through, since a fuzzer cannot make them. That takes
//! `--cfg fuzzing`, which `cargo fuzz` sets: see `crate::base::integrity`.

mod fronts;
mod salvage;
mod stored;
#[cfg(test)]
mod tests;
mod text;
mod wire;

use std::path::Path;

pub struct Target {
    name: &'static str,
    /// Says whether the input was accepted.
    take: fn(&[u8]) -> bool,
    /// Inputs that are accepted.
    seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: [Target; 9] = [
    Target { name: "patterns", take: text::patterns, seeds: text::pattern_seeds },
    Target { name: "units", take: text::units, seeds: text::unit_seeds },
    Target { name: "sql", take: text::sql, seeds: text::sql_seeds },
    Target { name: "tokens", take: text::tokens, seeds: text::token_seeds },
    Target { name: "exports", take: text::exports, seeds: text::export_seeds },
    Target { name: "fronts", take: fronts::input, seeds: fronts::seeds },
    Target { name: "wire", take: wire::messages, seeds: wire::message_seeds },
    Target { name: "summaries", take: wire::summaries, seeds: wire::summary_seeds },
    Target { name: "stored", take: stored::file, seeds: stored::seeds },
];

impl Target {
    pub fn named(name: &str) -> &'static Self {
        TARGETS.iter().find(|it| it.name == name).expect("there is such a target")
    }

    pub fn run(&self, input: &[u8]) -> bool {
        #[cfg(any(test, fuzzing))]
        let _guard = crate::base::integrity::skipping::SkipChecks::on_this_thread();
        (self.take)(input)
    }

    /// Writes its seeds into its corpus.
    pub fn sow(&self, corpora: &Path) {
        let dir = corpora.join(self.name);
        std::fs::create_dir_all(&dir).expect("it can be written");
        for (at, seed) in (self.seeds)().into_iter().enumerate() {
            std::fs::write(dir.join(format!("seed-{at}")), seed).expect("it can be written");
        }
    }
}
