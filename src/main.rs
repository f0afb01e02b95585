//! The `turnkey` command.

fn main() -> std::process::ExitCode {
    composition::cli::main()
}
