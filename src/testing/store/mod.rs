//! A seeded simulator of the object store. It runs the real store, index and member records on
//! tokio's paused clock, over a simulated network and simulated disks.
//!
//! | part | its one job |
//! | --- | --- |
//! | [`cluster`] | run the nodes, and the network between them |
//! | [`clients`] | put, get and remove objects, and record what happened |
//! | [`oracle`], [`failure`] | decide whether that record is linearizable, and say why a run failed |
//! | [`simulation`] | run the clients through random crashes, partitions and changes of layout |
//! | [`bit_flips`] | damage a node's index |
//! | [`planted`], [`planted_tests`] | break the store on purpose, to show that a run then fails |
//! | [`bad_disks`], [`clocks`] | test disks that hang or are full, and clocks that are wrong |
//! | [`recovery`] | test the background work while a node is down |
//! | [`restores`] | test an index that is restored from a backup, or trusted after damage |

mod bad_disks;
mod bit_flips;
mod clients;
mod clocks;
mod cluster;
mod failure;
mod oracle;
mod planted;
mod planted_tests;
mod recovery;
mod restores;
mod simulation;
