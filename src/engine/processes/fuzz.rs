//! Lets a fuzzer reach the parsers of `/proc`, parts of whose text any process can choose.

use super::container::container_in_cgroup_line;
use super::overlay::upper_dir_option;
use super::references::{DescriptorInfo, Mapping};

/// Parses the input as each kind of text, and returns whether it was valid as any.
pub fn fuzz_proc_text(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let outcomes = [
        Mapping::parse(input).is_some(),
        DescriptorInfo::parse(&text).is_some(),
        container_in_cgroup_line(&text).is_some(),
        upper_dir_option(&text).is_some(),
    ];
    outcomes.contains(&true)
}

pub fn proc_text_seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "7f00-7f10 rw-s 00000000 fe:01 1234   /var/db (deleted)",
        "pos:\t0\nflags:\t0100001\nmnt_id:\t32\n",
        "0::/lxc.payload.web/system.slice",
        "rw,lowerdir=/l,upperdir=/a\\,b,workdir=/w",
    ];
    seeds.map(Vec::from).into()
}
