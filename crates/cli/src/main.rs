//! `random-join`: the DataFusion shell, with `random_join` registered.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: random_join_host::Allocator = random_join_host::Allocator;

fn main() -> ExitCode {
    if random_join_cli::run_shell(std::env::args_os()) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
