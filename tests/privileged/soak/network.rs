//! A virtual network for the soak test: one network namespace for each host, all joined by a
//! bridge. Only the thread that created it, and that thread's children, can reach it.

use std::process::Command;

use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::support::*;

/// A set of simulated hosts, between which a test can drop packets.
pub struct Network {
    /// The directory that holds one namespace file for each host.
    namespace_dir: String,
}

/// Runs the command with the space-separated `words` as arguments, and asserts success.
fn run_expecting_success(mut command: Command, words: &str) {
    CommandOutput::of(command.args(words.split(' '))).expect_exit(0);
}

impl Network {
    /// Creates the bridge in a new namespace with no route to the outside, and moves the calling
    /// thread there.
    pub fn new(dir: String) -> Self {
        // SAFETY: only the network namespace is unshared. The file descriptor table stays shared.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("these tests need root");
        run_expecting_success(Command::new("ip"), "link add name hub up type bridge");
        Self { namespace_dir: dir }
    }

    /// Returns a command that runs `program` in the network namespace of `host`.
    pub fn command_in_host_namespace(
        &self,
        host: usize,
        program: impl AsRef<std::ffi::OsStr>,
    ) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}/{host}", self.namespace_dir)).arg(program);
        command
    }

    /// Creates the namespace of a new host, and connects it to the bridge.
    pub fn add_host(&self, host: usize) {
        let file = format!("{}/{host}", self.namespace_dir);
        std::fs::write(&file, "").unwrap();
        run_expecting_success(Command::new("unshare"), &format!("--net={file} true"));
        let pair = format!("type veth peer name eth0 netns {file}");
        run_expecting_success(
            Command::new("ip"),
            &format!("link add name v{host} up master hub {pair}"),
        );
        run_expecting_success(self.command_in_host_namespace(host, "ip"), "link set eth0 up");
        run_expecting_success(self.command_in_host_namespace(host, "ip"), "link set lo up");
        run_expecting_success(self.command_in_host_namespace(host, "nft"), "add table ip faults");
        run_expecting_success(
            self.command_in_host_namespace(host, "nft"),
            "add chain ip faults in { type filter hook input priority 0 ; }",
        );
        self.set_address(host, 0);
    }

    /// Gives the host the address `10.HOST.SUBNET.1`. Its addresses all lie in `10.HOST.0.0/16`, so
    /// firewall rules still match after a change.
    pub fn set_address(&self, host: usize, subnet: u8) {
        run_expecting_success(
            self.command_in_host_namespace(host, "ip"),
            "-4 address flush dev eth0",
        );
        run_expecting_success(
            self.command_in_host_namespace(host, "ip"),
            &format!("address add 10.{host}.{subnet}.1/8 dev eth0"),
        );
    }

    /// Drops all packets from one host to another, in that direction only.
    pub fn block_traffic_one_way(&self, from: usize, to: usize) {
        run_expecting_success(
            self.command_in_host_namespace(to, "nft"),
            &format!("add rule ip faults in ip saddr 10.{from}.0.0/16 drop"),
        );
    }

    /// Drops a random share of the packets that arrive at a host.
    pub fn drop_packets(&self, to: usize, percent: u32) {
        let rule = format!("add rule ip faults in numgen random mod 100 < {percent} drop");
        run_expecting_success(self.command_in_host_namespace(to, "nft"), &rule);
    }

    /// Removes all rules that drop packets at this host.
    pub fn clear_packet_drop_rules(&self, host: usize) {
        run_expecting_success(
            self.command_in_host_namespace(host, "nft"),
            "flush chain ip faults in",
        );
    }
}
