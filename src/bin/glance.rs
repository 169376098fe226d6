//! `glance`, the command-line client. All its code is in the library, under `frontend::cli`.

#[cfg(fuzzing)]
compile_error!("`--cfg fuzzing` lets checksums be skipped; take it out of RUSTFLAGS to build this");

fn main() -> std::process::ExitCode {
    glance::client_main()
}
