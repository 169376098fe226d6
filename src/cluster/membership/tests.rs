//! Tests how the roster follows from member records that nodes sign and exchange concurrently.

use std::sync::Arc;

use proptest::prelude::*;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::*;
use crate::testing::seeded_proptest_config;

/// A node, and the member records that it has heard of.
#[derive(Clone)]
struct TestNode {
    identity: NodeSecretKey,
    log: MemberLog,
}

fn identity(name: &str) -> NodeSecretKey {
    NodeSecretKey(blake3::hash(name.as_bytes()).into())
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

    fn describe(&mut self, name: &str, software: SoftwareVersion) {
        let description = NodeDescription { name: name.into(), software, ..Default::default() };
        self.sign(&MemberChange::SetNodeDescription(Arc::new(description)));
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

/// Returns nodes with these names, which all hold the same records.
fn cluster<const N: usize>(names: [&str; N]) -> [TestNode; N] {
    let mut founder = TestNode::founder(names[0]);
    for name in &names[1..] {
        founder.admit(name);
    }
    names.map(|name| TestNode { identity: identity(name), log: founder.log.clone() })
}

#[test]
fn a_removal_keeps_what_the_node_did_before_and_invalidates_what_it_does_after() {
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
    for node in [a, b, c] {
        d.merge_from(&node);
    }
    assert_eq!(d.member_names(), ["d"]);
}

#[test]
fn a_removed_node_cannot_remove_its_remover_directly_or_through_a_node_it_admits() {
    let [mut a, mut b] = cluster(["a", "b"]);
    a.remove("b");
    let mut accomplice = b.admit("accomplice");
    accomplice.remove("a");
    b.merge_from(&a);
    b.remove("a");

    a.merge_from(&accomplice);
    a.merge_from(&b);

    assert_eq!(a.member_names(), ["a"]);
}

#[test]
fn a_weight_set_after_seeing_another_wins() {
    let [mut a, mut b] = cluster(["a", "b"]);
    for weight in 1..5 {
        a.set_weight("a", weight);
    }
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
fn an_admission_chain_convinces_a_member_that_missed_the_admission_unless_the_issuer_is_removed() {
    let [mut a, mut b] = cluster(["a", "b"]);
    let d = b.admit("c").admit("d");
    let node = d.identity.id();
    let chain = d.log.admission_chain(node);

    assert!(Roster::from_log(&a.log).is_member_or_admitted(node, &chain));
    assert!(!Roster::from_log(&a.log).is_member_or_admitted(identity("thief").id(), &chain));
    assert!(
        !Roster::from_log(&MemberLog::found_cluster(&a.identity, "a", 8).unwrap())
            .is_member_or_admitted(node, &chain)
    );
    a.remove("b");
    assert!(!Roster::from_log(&a.log).is_member_or_admitted(node, &chain));
}

#[test]
fn a_record_that_was_altered_is_refused() {
    let record = TestNode::founder("a").log.records().next().unwrap();
    for position in 0..record.signed_bytes().len() {
        let mut altered = record.signed_bytes().to_vec();
        altered[position] ^= 4;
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
fn the_cluster_supports_a_feature_level_only_while_every_member_publishes_it() {
    let is_current =
        |node: &TestNode| Roster::from_log(&node.log).all_members_support(FeatureLevel::CURRENT);
    let [mut a, mut b] = cluster(["a", "b"]);
    a.describe("a", SoftwareVersion::current());
    assert!(!is_current(&a), "b has published nothing");

    b.describe("b", SoftwareVersion::current());
    a.merge_from(&b);
    assert!(is_current(&a), "b has been upgraded");

    b.describe("b", SoftwareVersion::default());
    a.merge_from(&b);
    assert!(!is_current(&a), "b has been downgraded");

    a.remove("b");
    assert!(is_current(&a), "b has been removed");
}

/// What one node does in a random history. All but `Admit` concern one other node.
#[derive(Clone, Copy, Debug)]
enum Step {
    Admit,
    Remove,
    SetWeight(u64),
    MergeFrom,
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        1 => Just(Step::Admit),
        1 => Just(Step::Remove),
        1 => (0..40_u64).prop_map(Step::SetWeight),
        2 => Just(Step::MergeFrom),
    ]
}

proptest! {
    #![proptest_config(seeded_proptest_config(60))]

    #[test]
    fn records_merge_to_the_same_roster_in_any_order(
        history in prop::collection::vec(
            (any::<prop::sample::Index>(), any::<prop::sample::Index>(), any_step()),
            30..=40,
        ),
        shuffle_seed: u64,
    ) {
        let mut nodes = cluster(["n0", "n1", "n2"]).to_vec();
        for (actor, other, step) in history {
            let actor = actor.index(nodes.len());
            let other = other.index(nodes.len());
            match step {
                Step::Admit => {
                    let name = format!("n{}", nodes.len());
                    let newcomer = nodes[actor].admit(&name);
                    nodes.push(newcomer);
                }
                Step::Remove => nodes[actor].remove(&format!("n{other}")),
                Step::SetWeight(weight) => nodes[actor].set_weight(&format!("n{other}"), weight),
                Step::MergeFrom => {
                    let other = nodes[other].clone();
                    nodes[actor].merge_from(&other);
                }
            }
        }
        let mut records: Vec<MemberRecord> =
            nodes.iter().flat_map(|node| node.log.records()).collect();

        // Each node gets all the records in an order of its own.
        let mut rng = StdRng::seed_from_u64(shuffle_seed);
        let mut rosters = Vec::new();
        for node in &mut nodes {
            records.shuffle(&mut rng);
            node.log.merge(records.clone());
            rosters.push(Roster::from_log(&node.log));
        }

        prop_assert!(rosters.iter().all(|roster| *roster == rosters[0]));
    }
}
