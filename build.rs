//! Compiles the wire messages. `protox` stands in for `protoc`, so nothing need be installed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rustc-check-cfg=cfg(fuzzing)");
    if std::env::var("CARGO_CFG_TARGET_ENV")? == "gnu" {
        // Relocating the client would take a third of a query's time. The node, which faces the
        // network, stays at a random address.
        println!("cargo::rustc-link-arg-bin=glance=-no-pie");
    }
    let descriptors =
        protox::compile(["calls.proto", "hierarchy.proto", "membership.proto"], ["proto"])?;
    Ok(prost_build::compile_fds(descriptors)?)
}
