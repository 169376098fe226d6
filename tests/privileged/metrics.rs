//! Tests the metrics of real file systems: one in use, one that is read-only and one that hangs.

use std::process::Command;

use rustix::process::Signal;

use crate::disks::{create_image, mount_image};
use crate::mounts::{Mount, private_tree};
use crate::support::*;

#[test]
fn the_metrics_agree_with_df_and_name_a_mount_that_hangs() {
    let tree = private_tree(&[("root/file", 1), ("source/file", 1)]);
    let [disk, image, hung] = ["disk", "read-only", "hung"].map(|name| tree.mkdir(name));
    let _disk = mount_image(&create_image(&tree, "disk.img", "ext4"), &disk);
    let _image = Mount::new(&["-o", "loop,ro", &create_image(&tree, "ro.img", "ext4")], &image);
    let fuse = Mount::fuse(&tree.path_of("source"), &hung, &[]);
    let setup = NodeSetup::new("alpha", &[&tree.path_of("root")]).with(&["--http", "127.0.0.1:0"]);
    let node = setup.start();
    let scraper = WebClient::of(&node).with_token(&node.run(&["web", "--metrics"]).text());
    let mut df = Command::new("df");
    df.args(["-B1", "--output=size,used,avail,itotal,iused", &disk]);
    let df = CommandOutput::of(&mut df).expect_exit(0).text();
    fuse.signal(Signal::STOP);

    // A busy machine may be too slow to measure a healthy disk within one scrape.
    let metrics = eventually("both images are measured", || {
        let text = scraper.get("/metrics", &[]).expect_status(200).text;
        let responds =
            |mount: &String| text.contains(&format!("responding{{mount=\"{mount}\"}} 1"));
        (responds(&disk) && responds(&image)).then_some(text)
    });

    fuse.signal(Signal::CONT);
    let line = |name: &str, mount: &str, value: &str| {
        format!("glance_filesystem_{name}{{mount=\"{mount}\",type=\"ext4\"}} {value}\n")
    };
    let names = ["size_bytes", "used_bytes", "available_bytes", "inodes", "inodes_used"];
    for (name, value) in names.iter().zip(df.lines().nth(1).unwrap().split_whitespace()) {
        assert_contains_all(&metrics, &[&line(name, &disk, value)]);
    }
    let not_responding = format!("glance_filesystem_responding{{mount=\"{hung}\"}} 0\n");
    assert_contains_all(
        &metrics,
        &[&line("read_only", &disk, "0"), &line("read_only", &image, "1"), &not_responding],
    );
}
