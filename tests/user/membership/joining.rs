//! Joining when the issuer is slow, or its answer is lost.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use rustix::process::Signal;

use crate::support::*;

fn listen_address(node: &Node) -> String {
    node.log().split_once("listens on ").unwrap().1.lines().next().unwrap().into()
}

#[test]
fn joiners_wait_for_a_slow_issuer_for_as_long_as_their_invites_last() {
    let tree = Files::new(&[]);
    let alpha = Setup::new("alpha", &[tree.top()]).start();
    let lasting = alpha.invite(&["--uses", "2"]);
    let brief = alpha.invite(&["--valid", "1s"]);
    let joiner = |name, token| Setup::new(name, &[tree.top()]).showing(token);
    alpha.signal(Signal::STOP);

    let patient = thread::scope(|scope| {
        let patient = ["beta", "gamma"].map(|name| {
            let setup = joiner(name, &lasting);
            let log = setup.state_dir().with_file_name("log");
            (log, scope.spawn(|| setup.start()))
        });
        assert_says(&joiner("late", &brief).refusal(), &["expired", "glance invite"]);
        for (log, _) in &patient {
            eventually("the joiner says what it waits for", || {
                let log = std::fs::read_to_string(log).ok()?;
                log.contains("waiting for the node that issued the invite").then_some(())
            });
        }
        alpha.signal(Signal::CONT);
        patient.map(|(_, starting)| starting.join().unwrap())
    });

    patient[0].await_up(3);
    assert_eq!(alpha.status("node"), ["alpha", "beta", "gamma"]);
}

/// Passes one connection on to the issuer, and cuts it once the issuer has decided to admit.
fn lose_the_answer(joiner: TcpStream, issuer: &Node) {
    let upstream = TcpStream::connect(listen_address(issuer)).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| std::io::copy(&mut &joiner, &mut &upstream));
        let mut buffer = [0; 4096];
        loop {
            let length = (&upstream).read(&mut buffer).unwrap();
            if issuer.log().contains("admitting") {
                break;
            }
            assert_ne!(length, 0, "the issuer hung up");
            (&joiner).write_all(&buffer[..length]).unwrap();
        }
        joiner.shutdown(Shutdown::Both).unwrap();
    });
}

/// Passes every later connection on to `address`, until the test ends.
fn forward(front: TcpListener, address: String) {
    for client in front.incoming().flatten() {
        let Ok(upstream) = TcpStream::connect(&address) else { return };
        for (from, to) in [(&client, &upstream), (&upstream, &client)] {
            let mut from = from.try_clone().unwrap();
            let mut to = to.try_clone().unwrap();
            thread::spawn(move || std::io::copy(&mut from, &mut to));
        }
    }
}

#[test]
fn a_joiner_whose_answer_is_lost_tries_again_and_spends_one_use() {
    let tree = Files::new(&[]);
    let front = TcpListener::bind("127.0.0.1:0").unwrap();
    let advertised = front.local_addr().unwrap().to_string();
    let alpha = Setup::new("alpha", &[tree.top()]).with(&["--advertise", &advertised]).start();
    let token = alpha.invite(&["--uses", "2"]);
    let joiner = |name| Setup::new(name, &[tree.top()]).showing(&token);

    let beta = thread::scope(|scope| {
        let beta = scope.spawn(|| joiner("beta").start());
        lose_the_answer(front.accept().unwrap().0, &alpha);
        let address = listen_address(&alpha);
        thread::spawn(move || forward(front, address));
        beta.join().unwrap()
    });

    assert_says(&beta.log(), &["waiting for the node that issued the invite"]);
    let _gamma = joiner("gamma").start();
    assert_says(&joiner("delta").refusal(), &["has been used"]);
}

#[test]
fn an_invite_that_leads_to_another_node_is_soon_given_up() {
    let tree = Files::new(&[]);
    let stranger = Setup::new("stranger", &[tree.top()]).start();
    let advertised = listen_address(&stranger);
    let alpha = Setup::new("alpha", &[tree.top()]).with(&["--advertise", &advertised]).start();

    let log = Setup::new("beta", &[tree.top()]).showing(&alpha.invite(&[])).refusal();

    assert_says(&log, &["cannot be reached", "a different node answers there"]);
}
