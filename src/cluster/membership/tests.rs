use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;

/// A node and what it knows.
#[derive(Clone)]
struct TestNode {
    identity: NodeIdentity,
    log: MemberLog,
}

fn identity(name: &str) -> NodeIdentity {
    NodeIdentity(blake3::hash(name.as_bytes()).into())
}

impl TestNode {
    fn founder(name: &str) -> Self {
        Self {
            identity: identity(name),
            log: MemberLog::found_cluster(&identity(name), name, 7).unwrap(),
        }
    }

    fn sign(&mut self, change: &MemberChange) {
        self.log.sign_and_append(&self.identity, change).unwrap();
    }

    fn admit(&mut self, name: &str) -> Self {
        self.sign(&MemberChange::Admit { node: identity(name).id(), name: name.into() });
        Self { identity: identity(name), log: self.log.clone() }
    }

    fn remove(&mut self, name: &str) {
        self.sign(&MemberChange::Remove { node: identity(name).id() });
    }

    fn set_weight(&mut self, name: &str, weight: u64) {
        self.sign(&MemberChange::SetWeight { node: identity(name).id(), weight: Weight(weight) });
    }

    fn merge_from(&mut self, other: &Self) {
        self.log.merge(other.log.records().collect());
    }

    fn member_names(&self) -> Vec<String> {
        let mut names: Vec<String> =
            Roster::from_log(&self.log).members().map(|member| member.name.clone()).collect();
        names.sort();
        names
    }
}

/// Nodes that all know of each other.
fn cluster<const N: usize>(names: [&str; N]) -> [TestNode; N] {
    let mut founder = TestNode::founder(names[0]);
    names[1..].iter().for_each(|name| drop(founder.admit(name)));
    names.map(|name| TestNode { identity: identity(name), log: founder.log.clone() })
}

#[test]
fn a_removal_keeps_what_the_node_did_before_and_voids_what_it_does_after() {
    let [mut a, mut b] = cluster(["a", "b"]);
    b.admit("early");
    a.merge_from(&b);
    a.remove("b");

    let mut late = b.admit("late");
    late.admit("later");
    b.set_weight("a", 9);
    b.remove("early");
    a.merge_from(&b);
    a.merge_from(&late);

    assert_eq!(a.member_names(), ["a", "early"]);
    assert_eq!(Roster::from_log(&a.log).member_named("a").unwrap().weight, Weight(0));
}

#[test]
fn a_removed_identity_cannot_be_admitted_again() {
    let [mut a, _] = cluster(["a", "b"]);
    a.remove("b");
    a.admit("b");
    assert_eq!(a.member_names(), ["a"]);
}

#[test]
fn the_founder_can_be_removed_like_any_other() {
    let [_, mut b, _] = cluster(["a", "b", "c"]);
    b.remove("a");
    b.admit("d");
    assert_eq!(b.member_names(), ["b", "c", "d"]);
}

#[test]
fn nodes_that_remove_each_other_are_all_out() {
    let [mut a, mut b, mut c] = cluster(["a", "b", "c"]);
    a.remove("b");
    b.remove("a");
    c.merge_from(&a);
    c.merge_from(&b);
    assert_eq!(c.member_names(), ["c"]);

    let [mut a, mut b, mut c, mut d] = cluster(["a", "b", "c", "d"]);
    a.remove("b");
    b.remove("c");
    c.remove("a");
    [a, b, c].iter().for_each(|peer| d.merge_from(peer));
    assert_eq!(d.member_names(), ["d"]);
}

#[test]
fn a_removed_node_cannot_remove_its_remover_directly_or_through_a_node_it_admits() {
    let [mut a, mut b] = cluster(["a", "b"]);
    a.remove("b");
    let mut puppet = b.admit("puppet");
    puppet.remove("a");
    b.merge_from(&a);
    b.remove("a");

    a.merge_from(&puppet);
    a.merge_from(&b);

    assert_eq!(a.member_names(), ["a"]);
}

#[test]
fn a_weight_set_after_seeing_another_wins() {
    let [mut a, mut b] = cluster(["a", "b"]);
    (1..5).for_each(|weight| a.set_weight("a", weight));
    b.merge_from(&a);
    b.set_weight("a", 2);
    assert_eq!(Roster::from_log(&b.log).member_named("a").unwrap().weight, Weight(2));
}

#[test]
fn a_name_taken_twice_at_once_stays_unique() {
    let [mut a, mut b] = cluster(["a", "b"]);
    a.admit("twin");
    b.sign(&MemberChange::Admit { node: identity("other").id(), name: "twin".into() });
    a.merge_from(&b);
    assert!(
        matches!(&a.member_names()[2..], [first, second] if first == "twin" && second.starts_with("twin~"))
    );
}

#[test]
fn credentials_convince_a_member_that_missed_the_admission_unless_the_issuer_is_removed() {
    let [mut a, mut b] = cluster(["a", "b"]);
    let d = b.admit("c").admit("d");
    let (node, credentials) = (d.identity.id(), d.log.admission_chain(d.identity.id()));

    assert!(Roster::from_log(&a.log).is_member_or_admitted(node, &credentials));
    assert!(!Roster::from_log(&a.log).is_member_or_admitted(identity("thief").id(), &credentials));
    assert!(
        !Roster::from_log(&MemberLog::found_cluster(&a.identity, "a", 8).unwrap())
            .is_member_or_admitted(node, &credentials)
    );
    a.remove("b");
    assert!(!Roster::from_log(&a.log).is_member_or_admitted(node, &credentials));
}

#[test]
fn a_record_that_was_altered_is_refused() {
    let record = TestNode::founder("a").log.records().next().unwrap();
    for at in 0..record.bytes().len() {
        let mut altered = record.bytes().to_vec();
        altered[at] ^= 4;
        assert!(MemberRecord::verify(&altered).is_err());
    }
}

#[test]
fn a_kind_of_change_from_a_later_version_is_kept_and_ignored() {
    let [mut a, mut b] = cluster(["a", "b"]);
    a.sign(&MemberChange::Unknown);
    a.admit("c");
    b.merge_from(&a);
    assert_eq!(b.member_names(), ["a", "b", "c"]);
}

#[test]
fn records_merge_to_the_same_roster_in_any_order() {
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut peers = cluster(["n0", "n1", "n2"]).to_vec();
        for step in 0..40 {
            let (actor, other) =
                (rng.random_range(0..peers.len()), rng.random_range(0..peers.len()));
            match rng.random_range(0..10) {
                0 | 1 => {
                    let name = format!("n{}", peers.len());
                    let newcomer = peers[actor].admit(&name);
                    peers.push(newcomer);
                }
                2 | 3 => peers[actor].remove(&format!("n{other}")),
                4 | 5 => peers[actor].set_weight(&format!("n{other}"), step),
                _ => {
                    let other = peers[other].clone();
                    peers[actor].merge_from(&other);
                }
            }
        }
        let mut records: Vec<MemberRecord> =
            peers.iter().flat_map(|peer| peer.log.records()).collect();

        let rosters = peers.iter_mut().map(|peer| {
            records.shuffle(&mut rng);
            peer.log.merge(records.clone());
            Roster::from_log(&peer.log)
        });
        let rosters: Vec<Roster> = rosters.collect();

        assert!(rosters.iter().all(|roster| *roster == rosters[0]), "seed {seed}");
    }
}
