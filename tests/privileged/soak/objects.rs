//! A writer of objects, which checks every read against what it was promised.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Dice;
use super::journal::Journal;
use crate::support::*;

/// The key that is written to changes with this chance. The others are only read.
const MOVE_ON: f64 = 0.1;
/// So that a long run does not fill the disks, there are at most so many keys. The first few are
/// never written again, and must last through every fault.
const MOST_KEYS: usize = 400;
const LASTING: usize = 100;
const SIZES: [usize; 8] = [100, 100, 4_000, 5_000, 5_000, 60_000, 60_000, 300_000];
const TWO_BLOCKS: usize = 4_500_000;

/// The hash of an object, or `None` if there is none.
type Content = Option<blake3::Hash>;

/// One key, as a linearizable register with one client.
#[derive(Default, Debug)]
struct Register {
    current: Content,
    /// Writes whose client was left in doubt. Each may still take effect, once.
    in_doubt: Vec<(Content, Fate)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Acknowledged,
    /// Its version is fixed. The nodes share a clock here, so any later write beats it.
    Undecided,
    /// A frozen node may begin it at any later time.
    Unanswered,
}

impl Register {
    fn written(&mut self, content: Content, fate: Fate) {
        if fate == Fate::Acknowledged {
            self.current = content;
            self.in_doubt.retain(|(_, fate)| *fate == Fate::Unanswered);
        } else {
            self.in_doubt.push((content, fate));
        }
    }

    fn read(&mut self, content: Content) -> Result<(), String> {
        if content != self.current {
            // Removals look alike. The one that stays is the one that may come latest.
            let find = |fate| self.in_doubt.iter().position(|it| *it == (content, fate));
            let at = find(Fate::Undecided).or_else(|| find(Fate::Unanswered));
            let at = at.ok_or_else(|| format!("read {content:?} from {self:?}"))?;
            self.current = self.in_doubt.remove(at).0;
        }
        Ok(())
    }
}

pub struct Writer<'a> {
    journal: &'a Journal,
    bucket: String,
    dice: Dice,
    keys: Vec<Register>,
    /// The one that is written to.
    current: usize,
}

impl<'a> Writer<'a> {
    pub fn new(journal: &'a Journal, bucket: &str, dice: Dice) -> Self {
        Self { journal, bucket: bucket.into(), dice, keys: vec![Register::default()], current: 0 }
    }

    pub fn step(&mut self) {
        match self.dice.random_range(0..10) {
            0..4 => {
                let is_large = self.dice.random_bool(0.02);
                let size =
                    if is_large { TWO_BLOCKS } else { *SIZES.choose(&mut self.dice).unwrap() };
                let (bytes, file) = (noise(self.dice.random(), size), Files::new(&[]));
                std::fs::write(file.at("object"), &bytes).unwrap();
                self.write(&["put", &file.at("object")], Some(blake3::hash(&bytes)));
            }
            4 => self.write(&["rm"], None),
            5..8 => _ = self.read(self.current),
            _ => {
                let any = self.dice.random_range(0..self.keys.len());
                self.read(any);
            }
        }
        if self.dice.random_bool(MOVE_ON) {
            self.move_on();
        }
    }

    /// A key is used again only once it has been read, so that no loss is written over.
    fn move_on(&mut self) {
        if self.keys.len() < MOST_KEYS {
            self.current = self.keys.len();
            self.keys.push(Register::default());
        } else {
            let old = self.dice.random_range(LASTING..MOST_KEYS);
            if self.read(old) {
                self.current = old;
            }
        }
    }

    fn call(&mut self, command: &[&str], at: usize, rest: &[&str], meant: Content) -> Run {
        let (key, began) = (format!("{}/{at}", self.bucket), self.journal.now());
        let (via, run) =
            self.journal.call(&mut self.dice, &[&["store"], command, &[&key], rest].concat());
        let kind = format!(
            "{} {}",
            command[0],
            if run.status == Some(0) || is_absent(&run) { "done" } else { "refused" }
        );
        let hash = meant.unwrap_or(blake3::hash(&run.stdout)).to_string();
        self.journal.record(&kind, json!([began, via, key, hash, run.stderr]));
        run
    }

    fn write(&mut self, command: &[&str], content: Content) {
        let run = self.call(command, self.current, &[], content);
        let fate = match run.status {
            _ if is_absent(&run) => return self.judge(self.current, None),
            Some(0) => Fate::Acknowledged,
            _ if run.stderr.contains("may yet take effect") => Fate::Undecided,
            _ if run.stderr.contains("did not answer") => Fate::Unanswered,
            _ => return,
        };
        self.keys[self.current].written(content, fate);
    }

    /// Says whether there was an answer.
    fn read(&mut self, at: usize) -> bool {
        let run = self.call(&["get"], at, &["-"], None);
        let content = (run.status == Some(0)).then(|| blake3::hash(&run.stdout));
        let is_answer = content.is_some() || is_absent(&run);
        if is_answer {
            self.judge(at, content);
        }
        is_answer
    }

    fn judge(&mut self, at: usize, content: Content) {
        let verdict = self.keys[at].read(content);
        self.journal.judge(verdict.map_err(|fault| format!("{}/{at}: {fault}", self.bucket)));
    }

    /// With no fault left, every key must be readable.
    pub fn read_all(&mut self) {
        for at in 0..self.keys.len() {
            if !self.read(at) {
                self.journal.judge(Err(format!("{}/{at} cannot be read", self.bucket)));
            }
        }
    }
}

fn is_absent(run: &Run) -> bool {
    run.stderr.contains("there is no object")
}

#[test]
fn the_register_refuses_lost_and_stale_reads() {
    let [old, new, failed] = [b"1", b"2", b"3"].map(|it| Some(blake3::hash(it)));
    let mut key = Register::default();
    key.written(old, Fate::Acknowledged);
    key.written(None, Fate::Undecided);
    key.written(failed, Fate::Unanswered);
    key.written(new, Fate::Acknowledged);

    let verdicts = [None, old, new, failed, new].map(|it| key.read(it).is_ok());

    assert_eq!(verdicts, [false, false, true, true, false]);
}

#[test]
fn the_register_takes_each_write_in_doubt_once() {
    let put = Some(blake3::hash(b"1"));
    let mut key = Register::default();
    key.written(put, Fate::Acknowledged);
    key.written(None, Fate::Unanswered);
    key.written(None, Fate::Undecided);

    let verdicts = [(); 3].map(|()| {
        let is_taken = key.read(None).is_ok();
        key.written(put, Fate::Acknowledged);
        is_taken
    });

    assert_eq!(verdicts, [true, true, false]);
}
