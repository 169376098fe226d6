//! A cluster of released and current nodes, and the checks that it must pass at every step.
//!
//! The expected answers come from the files and objects that the test itself has written.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::support::s3_client::S3Client;
use crate::support::*;

/// The number of nodes that the cluster starts with.
pub const NODE_COUNT: usize = 3;

/// The size of the file that each node has before it first starts.
const FIRST_FILE_BYTES: usize = 1000;
/// An XML document that each node has before it first starts.
const DOCUMENT: &str = "<device><camera/></device>";
/// The size of the file that each step adds to each node.
const ADDED_FILE_BYTES: usize = 300;
/// An object of the first size is stored inside its record, and one of the others in a block.
const OBJECT_SIZES: [usize; 3] = [10, 20_000, 100_000];
/// An object of this size takes two blocks.
const LARGE_OBJECT_BYTES: usize = (4 << 20) + 1;

/// Which build a node or a client is from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    Released,
    Current,
}

impl Version {
    fn binaries(self) -> Binaries {
        match self {
            Self::Current => Binaries::current(),
            Self::Released => {
                let dir = std::env::var_os("GLANCE_RELEASE_BIN");
                let dir = PathBuf::from(dir.expect("run this test with tests/upgrade/run"));
                Binaries { glance: dir.join("glance"), glanced: dir.join("glanced") }
            }
        }
    }
}

/// One running node.
struct Member {
    node: Node,
    version: Version,
    /// The number of files that have been added to its root since its history began.
    added_file_count: usize,
}

/// One way to reach the cluster: a client of either version that calls one node.
struct Client<'a> {
    node: &'a Node,
    binaries: Binaries,
}

impl Client<'_> {
    #[track_caller]
    fn run(&self, args: &[&str]) -> CommandOutput {
        CommandOutput::of(&mut self.node.command_with_client(&self.binaries, args)).expect_exit(0)
    }

    #[track_caller]
    fn rows(&self, args: &[&str]) -> Value {
        self.run(&[args, &["--json"]].concat()).rows()
    }
}

/// Nodes with catalogs, history, objects and an S3 key, and a record of what they should hold.
pub struct UpgradeCluster {
    members: Vec<Member>,
    /// Node `nN` has the root `roots/N` and the disk `disks/N`.
    files: TempTree,
    /// The content of every object that should exist, by its key.
    objects: BTreeMap<String, Vec<u8>>,
    /// An access key and its secret, which a released node has created.
    s3_key: [String; 2],
    /// The logs of the processes that have been stopped.
    earlier_logs: String,
    step: usize,
}

impl UpgradeCluster {
    pub fn of_released_nodes() -> Self {
        let mut cluster = Self {
            members: Vec::new(),
            files: TempTree::new(&[]),
            objects: BTreeMap::new(),
            s3_key: Default::default(),
            earlier_logs: String::new(),
            step: 0,
        };
        for _ in 0..NODE_COUNT {
            cluster.add_node(Version::Released);
        }
        let key_rows = cluster.members[0].node.rows(&["key", "create", "bucket"]);
        cluster.s3_key = [0, 1].map(|column| key_rows[0][column].as_str().unwrap().into());
        cluster
    }

    /// Starts a node that stores objects. It joins through the node that was added last.
    pub fn add_node(&mut self, version: Version) {
        let index = self.members.len();
        let root = self.files.mkdir(&format!("roots/{index}"));
        self.files.write(format!("roots/{index}/annual-report.pdf"), FIRST_FILE_BYTES);
        std::fs::write(format!("{root}/device.xml"), DOCUMENT).unwrap();
        let disk = self.files.mkdir(&format!("disks/{index}"));
        let disk = format!("{disk},capacity=1GB,bandwidth=100MB/s");

        let setup = NodeSetup::new(&format!("n{index}"), &[&root])
            .with(&["--weight", "1", "--disk", &disk, "--xml"])
            .with(&HTTP_AND_S3_FLAGS)
            .with_binaries(&version.binaries());
        let node = match self.members.last() {
            Some(issuer) => setup.join(&issuer.node),
            None => setup.start(),
        };
        self.members.push(Member { node, version, added_file_count: 0 });
        self.await_all_up();
    }

    pub fn node(&self, index: usize) -> &Node {
        &self.members[index].node
    }

    /// Stops one node, and starts it again from the binaries of `version`.
    pub fn restart(&mut self, index: usize, version: Version) {
        let member = self.members.remove(index);
        self.earlier_logs += &member.node.log();
        let node = member.node.stop().with_binaries(&version.binaries()).start();
        self.members.insert(index, Member { node, version, ..member });
        self.await_all_up();
    }

    /// Changes files and objects, and checks every kind of answer through every node and client.
    pub fn use_every_node(&mut self) {
        for (index, member) in self.members.iter_mut().enumerate() {
            let name = format!("roots/{index}/logs/{}.log", member.added_file_count);
            self.files.write(name, ADDED_FILE_BYTES);
            member.added_file_count += 1;
        }
        self.await_all_up();
        for client in self.clients() {
            self.assert_queries_are_answered(&client);
        }
        self.use_store_through_every_node();
        self.assert_status_shows_versions();
    }

    /// Writes and removes objects through every node and client, and reads them through each.
    pub fn use_store_through_every_node(&mut self) {
        self.step += 1;
        let mut written = BTreeMap::new();
        for (number, client) in self.clients().enumerate() {
            let key = format!("bucket/step-{}/client-{number}", self.step);
            let seed = (self.step * 100 + number) as u64;
            let size = match number == self.step {
                true => LARGE_OBJECT_BYTES,
                false => OBJECT_SIZES[(number + self.step) % OBJECT_SIZES.len()],
            };
            let content = seeded_bytes(seed, size);
            let file = self.files.path_of("upload");
            std::fs::write(&file, &content).unwrap();
            client.run(&["store", "put", &file, &key]);
            client.run(&["store", "put", &file, "bucket/removed"]);
            client.run(&["store", "rm", "bucket/removed"]);
            written.insert(key, content);
        }
        for (index, member) in self.members.iter().enumerate() {
            let name = format!("s3-{index}");
            let content = format!("step {}", self.step);
            S3Client::new(&member.node, self.s3_key.clone()).put(&name, &content);
            written.insert(format!("bucket/{name}"), content.into());
        }
        self.objects.extend(written);

        for client in self.clients() {
            self.assert_objects_are_whole(&client);
        }
        for member in &self.members {
            let s3 = S3Client::new(&member.node, self.s3_key.clone());
            assert_eq!(s3.get("s3-0"), format!("step {}", self.step));
        }
    }

    /// Returns the released client and the current one, each calling each node.
    fn clients(&self) -> impl Iterator<Item = Client<'_>> {
        self.members.iter().flat_map(|member| {
            [Version::Released, Version::Current]
                .map(|version| Client { node: &member.node, binaries: version.binaries() })
        })
    }

    fn await_all_up(&self) {
        for member in &self.members {
            member.node.wait_until_up(self.members.len());
        }
    }

    fn assert_queries_are_answered(&self, client: &Client<'_>) {
        let mut expected_usage = Vec::new();
        let mut expected_growth = Vec::new();
        let mut reports = Vec::new();
        let mut documents = Vec::new();
        for (index, member) in self.members.iter().enumerate() {
            let name = format!("n{index}");
            let added_bytes = member.added_file_count * ADDED_FILE_BYTES;
            let bytes = FIRST_FILE_BYTES + DOCUMENT.len() + added_bytes;
            expected_usage.push(json!([name, bytes, 2 + member.added_file_count]));
            expected_growth.push(json!([name, added_bytes, member.added_file_count]));
            reports.push(json!([
                name,
                self.files.path_of(&format!("roots/{index}/annual-report.pdf"))
            ]));
            documents.push(json!([name, self.files.path_of(&format!("roots/{index}/device.xml"))]));
        }
        let sorted_rows = |args: &[&str]| sorted(client.rows(args));

        let usage = ["du", "--by", "node", "--apparent-size"];
        assert_eq!(sorted_rows(&usage), json!(expected_usage));
        assert_eq!(sorted_rows(&[&usage[..], &["--live"]].concat()), json!(expected_usage));
        let sql = "SELECT node, SUM(size), COUNT(*) FROM files GROUP BY node";
        assert_eq!(sorted_rows(&["query", sql]), json!(expected_usage));
        let growth = ["growth", "--by", "node", "--apparent-size"];
        assert_eq!(sorted_rows(&growth), json!(expected_growth));
        assert_eq!(sorted_rows(&["find", "*.pdf"]), json!(reports));
        assert_eq!(sorted_rows(&["find", "--xml", "device/camera"]), json!(documents));

        // The nearest files to the first node's report are the other nodes' reports.
        let first_report = reports[0][1].as_str().unwrap();
        let count = (reports.len() - 1).to_string();
        let nearest = sorted_rows(&["similar", first_report, "-n", &count]);
        let nearest = nearest.as_array().unwrap().iter().map(|row| json!([row[0], row[1]]));
        assert_eq!(nearest.collect::<Vec<_>>(), reports[1..]);
    }

    fn assert_objects_are_whole(&self, client: &Client<'_>) {
        let expected: Vec<Value> =
            self.objects.iter().map(|(key, content)| json!([key, content.len()])).collect();
        let sql = "SELECT path, size FROM objects ORDER BY path";
        assert_eq!(client.rows(&["query", sql]), json!(expected));
        assert_eq!(client.rows(&["store", "ls"]).as_array().unwrap().len(), expected.len());

        let downloads = TempTree::new(&[]);
        client.run(&["store", "get", "-r", "bucket", downloads.root_path()]);
        for (key, content) in &self.objects {
            let file = downloads.path_of(key.strip_prefix("bucket/").unwrap());
            assert!(std::fs::read(file).unwrap() == *content, "{key} has changed");
        }

        assert_contains_all(&client.rows(&["key", "list"]).to_string(), &[&self.s3_key[0]]);
        assert_eq!(client.rows(&["disk", "list"]).as_array().unwrap().len(), 1);
        client.run(&["store", "where", "bucket/s3-0"]);
        client.run(&["store", "check"]);
    }

    /// Checks that each current node tells the current nodes from the released ones, and that
    /// each client can show the status through each node.
    pub fn assert_status_shows_versions(&self) {
        let expected: Vec<bool> =
            self.members.iter().map(|member| member.version == Version::Current).collect();
        for member in self.members.iter().filter(|member| member.version == Version::Current) {
            eventually("status shows the feature level of each node", || {
                let levels = member.node.status_column("feature_level");
                let is_current = levels.iter().map(|level| level.as_u64().is_some_and(|n| n > 0));
                is_current.eq(expected.iter().copied()).then_some(())
            });
        }
        for client in self.clients() {
            assert_eq!(client.rows(&["status"]).as_array().unwrap().len(), self.members.len());
        }
    }

    pub fn assert_no_node_has_misread_a_message(&self) {
        let mut logs = self.earlier_logs.clone();
        logs.extend(self.members.iter().map(|member| member.node.log()));
        assert!(!logs.contains("was not understood"), "{logs}");
    }
}
