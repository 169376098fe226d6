//! Tests joining a cluster when the node that issued the invite is slow, or its reply is lost.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use rustix::process::Signal;

use crate::support::*;

/// Returns the address on which the node listens for peers, as given in its log.
fn listen_address(node: &Node) -> String {
    node.log().split_once("listens on ").unwrap().1.lines().next().unwrap().into()
}

#[test]
fn joiners_wait_for_a_slow_issuer_for_as_long_as_their_invites_last() {
    let tree = TempTree::new(&[]);
    let alpha = NodeSetup::new("alpha", &[tree.root_path()]).start();
    let long_invite = alpha.invite(&["--uses", "2"]);
    let short_invite = alpha.invite(&["--valid", "1s"]);
    let joiner = |name, token| NodeSetup::new(name, &[tree.root_path()]).with_invite(token);
    alpha.signal(Signal::STOP);

    let waiting_joiners = thread::scope(|scope| {
        let waiting_joiners = ["beta", "gamma"].map(|name| {
            let setup = joiner(name, &long_invite);
            let log = setup.state_dir().with_file_name("log");
            (log, scope.spawn(|| setup.start()))
        });
        assert_contains_all(
            &joiner("late", &short_invite).expect_start_failure(),
            &["expired", "glance invite"],
        );
        for (log, _) in &waiting_joiners {
            eventually("the joiner says what it waits for", || {
                let log = std::fs::read_to_string(log).ok()?;
                log.contains("waiting for the node that issued the invite").then_some(())
            });
        }
        alpha.signal(Signal::CONT);
        waiting_joiners.map(|(_, starting)| starting.join().unwrap())
    });

    waiting_joiners[0].wait_until_up(3);
    assert_eq!(alpha.status_column("node"), ["alpha", "beta", "gamma"]);
}

/// Proxies one connection to the issuer. It cuts the connection once the issuer has decided to
/// admit the joiner, so that the joiner never gets the reply.
fn proxy_and_drop_reply(joiner: TcpStream, issuer: &Node) {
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

/// Proxies every later connection to `address`, until the test ends.
fn forward(proxy: TcpListener, address: String) {
    for client in proxy.incoming().flatten() {
        let Ok(upstream) = TcpStream::connect(&address) else { return };
        for (from, to) in [(&client, &upstream), (&upstream, &client)] {
            let mut from = from.try_clone().unwrap();
            let mut to = to.try_clone().unwrap();
            thread::spawn(move || std::io::copy(&mut from, &mut to));
        }
    }
}

#[test]
fn a_joiner_whose_reply_is_lost_retries_and_uses_the_invite_only_once() {
    let tree = TempTree::new(&[]);
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let advertised = proxy.local_addr().unwrap().to_string();
    let alpha =
        NodeSetup::new("alpha", &[tree.root_path()]).with(&["--advertise", &advertised]).start();
    let token = alpha.invite(&["--uses", "2"]);
    let joiner = |name| NodeSetup::new(name, &[tree.root_path()]).with_invite(&token);

    let beta = thread::scope(|scope| {
        let beta = scope.spawn(|| joiner("beta").start());
        proxy_and_drop_reply(proxy.accept().unwrap().0, &alpha);
        let address = listen_address(&alpha);
        thread::spawn(move || forward(proxy, address));
        beta.join().unwrap()
    });

    assert_contains_all(&beta.log(), &["waiting for the node that issued the invite"]);
    let _gamma = joiner("gamma").start();
    assert_contains_all(&joiner("delta").expect_start_failure(), &["has been used"]);
}

#[test]
fn an_invite_that_leads_to_another_node_is_soon_given_up() {
    let tree = TempTree::new(&[]);
    let unrelated = NodeSetup::new("stranger", &[tree.root_path()]).start();
    let advertised = listen_address(&unrelated);
    let alpha =
        NodeSetup::new("alpha", &[tree.root_path()]).with(&["--advertise", &advertised]).start();

    let log = NodeSetup::new("beta", &[tree.root_path()])
        .with_invite(&alpha.invite(&[]))
        .expect_start_failure();

    assert_contains_all(&log, &["cannot be reached", "a different node answers there"]);
}
