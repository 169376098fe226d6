//! The node.

fn main() -> std::process::ExitCode {
    glance::daemon_main()
}
