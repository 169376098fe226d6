//! The client.

fn main() -> std::process::ExitCode {
    glance::client_main()
}
