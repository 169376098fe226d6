//! A soak-test client that writes objects, and checks every read against the writes that were
//! acknowledged.

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

use super::journal::Journal;
use crate::support::*;

/// The probability, at each step, that the writer switches to another key. It only reads the other
/// keys.
const SWITCH_KEY_PROBABILITY: f64 = 0.1;
/// The most keys that one writer uses, so that a long run does not fill the disks.
const MAX_KEYS: usize = 400;
/// The number of keys, counted from the first, that are never reused. Their objects must survive
/// every fault.
const NEVER_REUSED_KEY_COUNT: usize = 100;
const OBJECT_SIZES: [usize; 8] = [100, 100, 4_000, 5_000, 5_000, 60_000, 60_000, 300_000];
const TWO_BLOCK_OBJECT_BYTES: usize = 4_500_000;

/// The hash of an object, or `None` if there is none.
type ContentHashOrAbsent = Option<blake3::Hash>;

/// The model of one key: a linearizable register with a single client.
#[derive(Default, Debug)]
struct LinearizableKeyModel {
    current_content_hash: ContentHashOrAbsent,
    /// The writes whose outcome the client did not learn. Each may still take effect, once.
    writes_with_unknown_outcome: Vec<(ContentHashOrAbsent, WriteOutcome)>,
}

/// What the client learned about a write.
#[derive(Clone, Copy, Debug, PartialEq)]
enum WriteOutcome {
    Acknowledged,
    /// The write got a version, but may not have reached a majority. The nodes share a clock here,
    /// so any later write wins.
    Undecided,
    /// The node did not answer. If it was frozen, it may start the write at any later time.
    Unanswered,
}

impl LinearizableKeyModel {
    /// Updates the model with a write and its outcome.
    fn record_write(&mut self, content: ContentHashOrAbsent, outcome: WriteOutcome) {
        if outcome == WriteOutcome::Acknowledged {
            self.current_content_hash = content;
            self.writes_with_unknown_outcome
                .retain(|(_, outcome)| *outcome == WriteOutcome::Unanswered);
        } else {
            self.writes_with_unknown_outcome.push((content, outcome));
        }
    }

    /// Checks that a read returned the current content or that of a write in doubt, which then
    /// becomes current.
    fn check_and_apply_read(&mut self, content: ContentHashOrAbsent) -> Result<(), String> {
        if content != self.current_content_hash {
            // Removals cannot be told apart. An undecided one is used up first, because an
            // unanswered one can still take effect after later writes.
            let position_of = |outcome| {
                self.writes_with_unknown_outcome
                    .iter()
                    .position(|write| *write == (content, outcome))
            };
            let index = position_of(WriteOutcome::Undecided)
                .or_else(|| position_of(WriteOutcome::Unanswered));
            let index = index.ok_or_else(|| format!("read {content:?} from {self:?}"))?;
            self.current_content_hash = self.writes_with_unknown_outcome.remove(index).0;
        }
        Ok(())
    }
}

/// A client that puts, removes and gets the objects of its own bucket.
pub struct ModelCheckedStoreClient<'a> {
    journal: &'a Journal,
    bucket: String,
    rng: Xoshiro256PlusPlus,
    key_models: Vec<LinearizableKeyModel>,
    /// The index of the key that is being written to.
    current_key_index: usize,
}

impl<'a> ModelCheckedStoreClient<'a> {
    pub fn new(journal: &'a Journal, bucket: &str, rng: Xoshiro256PlusPlus) -> Self {
        Self {
            journal,
            bucket: bucket.into(),
            rng,
            key_models: vec![LinearizableKeyModel::default()],
            current_key_index: 0,
        }
    }

    /// Performs one random put, removal or get.
    pub fn run_random_operation(&mut self) {
        match self.rng.random_range(0..10) {
            0..4 => {
                let is_large = self.rng.random_bool(0.02);
                let size = if is_large {
                    TWO_BLOCK_OBJECT_BYTES
                } else {
                    *OBJECT_SIZES.choose(&mut self.rng).unwrap()
                };
                let bytes = seeded_bytes(self.rng.random(), size);
                let file = TempTree::new(&[]);
                std::fs::write(file.path_of("object"), &bytes).unwrap();
                self.write_and_update_model(
                    &["put", &file.path_of("object")],
                    Some(blake3::hash(&bytes)),
                );
            }
            4 => self.write_and_update_model(&["rm"], None),
            5..8 => {
                self.get_and_check_object(self.current_key_index);
            }
            _ => {
                let any = self.rng.random_range(0..self.key_models.len());
                self.get_and_check_object(any);
            }
        }
        if self.rng.random_bool(SWITCH_KEY_PROBABILITY) {
            self.switch_key();
        }
    }

    /// Switches to another key. An old key is reused only after it has been read, so that a write
    /// cannot hide a lost object.
    fn switch_key(&mut self) {
        if self.key_models.len() < MAX_KEYS {
            self.current_key_index = self.key_models.len();
            self.key_models.push(LinearizableKeyModel::default());
        } else {
            let old = self.rng.random_range(NEVER_REUSED_KEY_COUNT..MAX_KEYS);
            if self.get_and_check_object(old) {
                self.current_key_index = old;
            }
        }
    }

    /// Runs a `glance store` command on one key through a random member, and records it in the
    /// journal.
    fn run_store_command_on_key(
        &mut self,
        command: &[&str],
        index: usize,
        rest: &[&str],
        written_content: ContentHashOrAbsent,
    ) -> CommandOutput {
        let key = format!("{}/{index}", self.bucket);
        let started = self.journal.elapsed_seconds();
        let (via, run) = self
            .journal
            .run_on_random_member(&mut self.rng, &[&["store"], command, &[&key], rest].concat());
        let is_done = run.status == Some(0) || reports_object_not_found(&run);
        let kind = format!("{} {}", command[0], if is_done { "done" } else { "refused" });
        let hash = written_content.unwrap_or(blake3::hash(&run.stdout)).to_string();
        self.journal.record_event(&kind, json!([started, via, key, hash, run.stderr]));
        run
    }

    fn write_and_update_model(&mut self, command: &[&str], content: ContentHashOrAbsent) {
        let run = self.run_store_command_on_key(command, self.current_key_index, &[], content);
        let outcome = match run.status {
            _ if reports_object_not_found(&run) => {
                return self.check_read(self.current_key_index, None);
            }
            Some(0) => WriteOutcome::Acknowledged,
            _ if run.stderr.contains("may yet take effect") => WriteOutcome::Undecided,
            _ if run.stderr.contains("did not answer") => WriteOutcome::Unanswered,
            _ => return,
        };
        self.key_models[self.current_key_index].record_write(content, outcome);
    }

    /// Gets an object and checks it against the model. Returns whether the store gave an answer.
    fn get_and_check_object(&mut self, index: usize) -> bool {
        let run = self.run_store_command_on_key(&["get"], index, &["-"], None);
        let content = (run.status == Some(0)).then(|| blake3::hash(&run.stdout));
        let is_answer = content.is_some() || reports_object_not_found(&run);
        if is_answer {
            self.check_read(index, content);
        }
        is_answer
    }

    /// Records a violation if the model does not allow this content for the key.
    fn check_read(&mut self, index: usize, content: ContentHashOrAbsent) {
        let result = self.key_models[index].check_and_apply_read(content);
        self.journal.record_violation_if_failed(
            result.map_err(|fault| format!("{}/{index}: {fault}", self.bucket)),
        );
    }

    /// Reads every key, and records a violation for each that fails. It is called once all faults
    /// are repaired.
    pub fn get_and_check_all_objects(&mut self) {
        for index in 0..self.key_models.len() {
            if !self.get_and_check_object(index) {
                self.journal.record_violation_if_failed(Err(format!(
                    "{}/{index} cannot be read",
                    self.bucket
                )));
            }
        }
    }
}

fn reports_object_not_found(run: &CommandOutput) -> bool {
    run.stderr.contains("there is no object")
}

#[test]
fn the_register_refuses_lost_and_stale_reads() {
    let [old, new, failed] = [b"1", b"2", b"3"].map(|content| Some(blake3::hash(content)));
    let mut key = LinearizableKeyModel::default();
    key.record_write(old, WriteOutcome::Acknowledged);
    key.record_write(None, WriteOutcome::Undecided);
    key.record_write(failed, WriteOutcome::Unanswered);
    key.record_write(new, WriteOutcome::Acknowledged);

    let verdicts =
        [None, old, new, failed, new].map(|content| key.check_and_apply_read(content).is_ok());

    assert_eq!(verdicts, [false, false, true, true, false]);
}

#[test]
fn the_register_takes_each_write_in_doubt_once() {
    let put = Some(blake3::hash(b"1"));
    let mut key = LinearizableKeyModel::default();
    key.record_write(put, WriteOutcome::Acknowledged);
    key.record_write(None, WriteOutcome::Unanswered);
    key.record_write(None, WriteOutcome::Undecided);

    let verdicts = [(); 3].map(|()| {
        let is_taken = key.check_and_apply_read(None).is_ok();
        key.record_write(put, WriteOutcome::Acknowledged);
        is_taken
    });

    assert_eq!(verdicts, [true, true, false]);
}
