//! What peers and clients send.

use std::io::Cursor;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::FutureExt;
use tokio::io::AsyncReadExt;

use super::text::{NOW, QUERIES, finish, partial, summary_of};
use crate::cluster::hierarchy::{Errand, Message, Settings};
use crate::cluster::membership::{Identity, Log, Secret};
use crate::engine::summary::{Delta, Sketch};
use crate::frontend::cli;
use crate::query::{Plan, sql};
use crate::rpc::{
    Batch, Channel, Greeting, Hello, NetError, Order, Outcome, Presence, Receiver, Reply, Request,
    Sender,
};
use crate::store::{Answer, Ask, Call, Key};
use crate::testing::fleet::Fleet;

pub static PLANS: LazyLock<Vec<Plan>> = LazyLock::new(|| {
    let shorthands =
        [&["du", "--error=5%"][..], &["find", "a/*"], &["similar", "--like=name=a"], &["growth"]];
    let shorthands = shorthands.map(|args| cli::plan(args).expect("it is valid"));
    QUERIES
        .iter()
        .map(|text| sql::compile(text, &NOW).expect("it is valid"))
        .chain(shorthands)
        .collect()
});

/// The first byte says what is expected.
const REQUEST: u8 = 0;
const GREETING: u8 = 1;
const ORDER: u8 = 2;
const OUTCOME: u8 = 3;
const ASK: u8 = 4;
const ANSWER: u8 = 5;
/// And then the position of the plan.
const REPLY: u8 = 6;

fn at_once<T>(work: impl Future<Output = T>) -> T {
    tokio::task::unconstrained(work).now_or_never().expect("it is all in memory")
}

fn sent(kind: u8, send: impl AsyncFnOnce(&mut Sender) -> Result<(), NetError>) -> Vec<u8> {
    let ((near, mut far), mut bytes) = (tokio::io::duplex(1 << 20), vec![kind]);
    at_once(send(&mut Channel::new(near).sender)).expect("it is small");
    at_once(far.read_to_end(&mut bytes)).expect("it is there");
    bytes
}

pub fn message_seeds() -> Vec<Vec<u8>> {
    let (key, me) = (Key::hidden("a", &[b"b"]), Identity([1; 32]));
    let errand = || Errand::first(me.id(), vec![me.id()]);
    let records = Log::found(&me, "alpha", 0).expect("it is short").records().collect();
    let mut seeds = vec![
        sent(REQUEST, async |it| {
            it.request(Request::RollCall { errand: errand(), settle: true }).await
        }),
        sent(GREETING, async |it| it.greeting(Greeting::Records(records)).await),
        sent(ORDER, async |it| it.freight(&Order::Put(key.clone()), b"abc").await),
        sent(OUTCOME, async |it| it.freight(&Outcome::Wanting(key.clone(), true), b"").await),
        sent(ASK, async |it| {
            it.freight(&Ask { view: Some(1), call: Call::Read(key.clone()) }, b"").await
        }),
        sent(GREETING, async |it| {
            it.greeting(Greeting::Join { secret: Secret([2; 16]), name: "beta".into() }).await
        }),
        sent(GREETING, async |it| {
            let hello = Hello { instance: 1, digest: [0; 32], credentials: Vec::new() };
            it.greeting(Greeting::Hello(hello)).await
        }),
        sent(REPLY, async |it| it.reply(Reply::Roll(vec![Presence::bare(me.id(), None)])).await),
        sent(ANSWER, async |it| it.freight(&Answer::Held(vec![Some("a".into())]), b"").await),
    ];
    for (kind, plan) in (REPLY..).zip(&*PLANS) {
        let ask = Request::Ask {
            plan: Arc::new(plan.clone()),
            errand: errand(),
            shares: Default::default(),
        };
        seeds.push(sent(REQUEST, async |it| it.request(ask).await));
        seeds.push(sent(kind, async |it| it.reply(Reply::Partial(partial(plan).into())).await));
    }
    seeds
}

pub fn messages(input: &[u8]) -> bool {
    let Some((&kind, bytes)) = input.split_first() else { return false };
    let mut receiver = Channel::new(Cursor::new(bytes.to_vec())).receiver;
    receiver.patience = None;
    at_once(receive(kind, &mut receiver)).map_err(|error| error.to_string()).is_ok()
}

async fn receive(kind: u8, receiver: &mut Receiver) -> Result<(), NetError> {
    match kind {
        REQUEST => {
            if let Request::Query { plan, .. } | Request::Ask { plan, .. } =
                receiver.request().await?
            {
                finish(partial(&plan), &plan);
            }
        }
        GREETING => drop(receiver.greeting().await?),
        ORDER => drop(receiver.freight::<Order>().await?),
        OUTCOME => drop(receiver.freight::<Outcome>().await?),
        ASK => drop(Ask::with_body(receiver.freight().await?)),
        ANSWER => drop(Answer::with_body(receiver.freight().await?)),
        REPLY.. => {
            let plan = &PLANS[usize::from(kind - REPLY) % PLANS.len()];
            if let Reply::Partial(it) | Reply::Estimate(it) = receiver.reply(Some(plan)).await? {
                finish(*it, plan);
            }
        }
    }
    Ok(())
}

const HOSTS: usize = 3;

fn fleet() -> Fleet {
    let mut fleet = Fleet::new(0, Settings { max_roots: 2, ..Settings::default() });
    fleet.tap = Some(Vec::new());
    (0..HOSTS).for_each(|at| _ = fleet.join(vec![b"/a/b".into(), format!("/a/{at}").into()]));
    fleet.pass(Duration::from_secs(2));
    fleet.change(HOSTS - 1, b"/a/new", true);
    fleet.pass(Duration::from_secs(1));
    fleet
}

pub fn summary_seeds() -> Vec<Vec<u8>> {
    let batches = fleet().tap.into_iter().flatten();
    let both = |(from, to, bytes): (_, _, Vec<u8>)| {
        [(from * HOSTS + to) as u8, u8::MAX].map(|it| [&[it], &bytes[..]].concat())
    };
    batches.flat_map(both).collect()
}

/// A batch, after a byte that names a link of a running fleet. With no such link only its summaries are used,
/// which is far quicker.
pub fn summaries(input: &[u8]) -> bool {
    let Some((&link, bytes)) = input.split_first() else { return false };
    let Ok(batch) = Batch::decode(bytes) else { return false };
    let (from, to) = (usize::from(link) / HOSTS, usize::from(link) % HOSTS);
    if from < HOSTS && from != to {
        let mut fleet = fleet();
        fleet.deliver(from, to, bytes);
        // A false summary may well rule out a file that is there.
        fleet.ask(to, b"/a/absent");
        fleet.pass(Duration::from_secs(3));
    }
    let mut held = summary_of(b"/a/b");
    for message in batch.messages {
        let shape = held.shape();
        match message {
            Message::Probe { sketch: Some(it), .. } => {
                _ = (it.similarity(&Sketch::of(&[&held])), it.share_in(&held))
            }
            Message::Want(want) => drop(Delta::catch_up(&[held.clone()], want.least, None)),
            Message::Update(update) => {
                let Some(changed) = held.apply(update.delta) else { continue };
                Delta::catch_up(&[held.clone()], shape, Some((shape, &[&changed])));
                Sketch::of(&[&held]);
                held.fold();
            }
            _ => {}
        }
    }
    true
}
