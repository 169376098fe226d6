//! The faults that the soak test injects, and how each one is repaired.

use std::fs::File;
use std::process::Stdio;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rustix::process::Signal;

use super::fleet::{Fleet, node_name};
use super::{NEVER_KILLED_NODE_COUNT, PERMANENT_MEMBER_COUNT};
use crate::support::*;

/// A kind of fault that the soak test can inject.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// A node joins, and another is drained and removed.
    Replacement,
    /// A node joins, and another dies for good and is removed.
    Death,
    Partition,
    OneWayPartition,
    PacketLoss,
    Kill,
    Freeze,
    NewAddress,
    FullDisk,
}

pub const ALL_FAULTS: [Fault; 9] = {
    use Fault::*;
    [Replacement, Death, Partition, OneWayPartition, PacketLoss, Kill, Freeze, NewAddress, FullDisk]
};

/// An action that undoes an injected fault.
pub type UndoFaultFn = Box<dyn FnOnce(&mut Fleet)>;

impl Fault {
    /// Returns whether the fault adds and removes a member. Such a fault is injected first in its
    /// round, because a join needs a reachable issuer, and it is repaired last.
    pub fn changes_members(self) -> bool {
        matches!(self, Self::Replacement | Self::Death)
    }

    /// Returns whether the fault makes a node unreachable, so that some answers must be partial.
    pub fn makes_unreachable(self) -> bool {
        matches!(self, Self::Partition | Self::OneWayPartition | Self::Kill | Self::Freeze)
    }

    /// Injects the fault on a random host, and returns the action that repairs it. The hosts in
    /// `faulty_hosts` already have a fault in this round and are not chosen. The chosen host is
    /// added to them.
    pub fn inject(
        self,
        fleet: &mut Fleet,
        faulty_hosts: &mut Vec<usize>,
        rng: &mut Xoshiro256PlusPlus,
    ) -> UndoFaultFn {
        let lowest = match self {
            Self::Replacement | Self::Death => PERMANENT_MEMBER_COUNT,
            Self::Kill => NEVER_KILLED_NODE_COUNT,
            _ => 0,
        };
        let mut eligible = fleet.host_numbers();
        eligible.retain(|host| *host >= lowest && !faulty_hosts.contains(host));
        let host = *eligible.choose(rng).unwrap();
        faulty_hosts.push(host);
        fleet.journal.record_event(&format!("fault {self:?}"), json!(node_name(host)));
        match self {
            Self::Replacement | Self::Death => {
                start_node_replacement(fleet, host, self == Self::Death)
            }
            Self::Partition | Self::OneWayPartition => {
                let is_near = |other: &usize| *other == host || rng.random_bool(0.25);
                let (near, far): (Vec<_>, Vec<_>) =
                    fleet.host_numbers().into_iter().partition(is_near);
                fleet.journal.record_event("sides", json!([near, far]));
                for (&near, &far) in itertools::iproduct!(&near, &far) {
                    fleet.network.block_traffic_one_way(near, far);
                    if self == Self::Partition {
                        fleet.network.block_traffic_one_way(far, near);
                    }
                }
                Box::new(heal_network)
            }
            Self::PacketLoss => {
                fleet.network.drop_packets(host, rng.random_range(5..40));
                Box::new(heal_network)
            }
            Self::Kill => {
                let setup = fleet.kill_node(host).unwrap();
                Box::new(move |fleet| fleet.start_node(host, setup))
            }
            Self::Freeze => {
                fleet.nodes[&host].signal(Signal::STOP);
                Box::new(move |fleet| fleet.nodes[&host].signal(Signal::CONT))
            }
            Self::NewAddress => {
                fleet.network.set_address(host, rng.random());
                Box::new(|_| ())
            }
            Self::FullDisk => {
                let filler = fleet.state_dir(host).join("filler");
                let filled =
                    std::io::copy(&mut std::io::repeat(0), &mut File::create(&filler).unwrap());
                assert_eq!(filled.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
                Box::new(|_| std::fs::remove_file(filler).unwrap())
            }
        }
    }
}

fn heal_network(fleet: &mut Fleet) {
    for host in fleet.host_numbers() {
        fleet.network.clear_packet_drop_rules(host);
    }
}

/// Joins a new node and starts to remove `host`, which is killed first if `dies` is set. Returns
/// the action that waits for the removal, and retries it if the round's other faults made it fail.
fn start_node_replacement(fleet: &mut Fleet, host: usize, dies: bool) -> UndoFaultFn {
    fleet.add_node_on_new_host();
    fleet.journal.state_dir_by_member.lock().remove(&node_name(host));
    if dies {
        fleet.kill_node_and_delete_state(host);
    }
    let remove =
        move |fleet: &Fleet| fleet.nodes[&0].command(&["node", "remove", &node_name(host)]);
    let mut first_attempt =
        remove(fleet).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    Box::new(move |fleet| {
        eventually("the removal returns", || first_attempt.try_wait().unwrap());
        eventually("the node is removed", || {
            let is_gone = !fleet.nodes[&0].status_column("node").contains(&json!(node_name(host)));
            if !is_gone {
                fleet.journal.record_event(
                    "removal retried",
                    json!(CommandOutput::of(&mut remove(fleet)).stderr),
                );
            }
            is_gone.then_some(())
        });
        fleet.kill_node_and_delete_state(host);
    })
}
