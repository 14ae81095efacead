//! The shell, run as a user runs it.

mod datasets;
mod docs;
mod files;
mod folders;
mod s3;
mod statements;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

const SQL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../sql");

struct Run {
    succeeded: bool,
    out: String,
    err: String,
}

/// Runs the shell in a new folder that holds `files`.
fn shell(files: &[(&str, &[u8])], arguments: &[&str], typed: &str) -> Run {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).and_then(|()| std::fs::write(path, content)).unwrap();
    }
    shell_in(folder.path(), arguments, typed)
}

fn shell_in(folder: &Path, arguments: &[&str], typed: &str) -> Run {
    let mut command = Command::new(env!("CARGO_BIN_EXE_random-join"));
    run_to_end(command.args(arguments).current_dir(folder).env("HOME", folder), typed)
}

fn run_to_end(command: &mut Command, typed: &str) -> Run {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(typed.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Run { succeeded: output.status.success(), out, err }
}

#[test]
fn the_quick_start_runs() {
    let run = shell(&[], &["-f", &format!("{SQL}/quickstart.sql")], "");
    assert_eq!(run.err, "");
    assert!(run.out.contains("| 3 | 4 | 1 |") && run.out.contains("10 row(s) fetched"), "{}", run.out);
}

#[test]
fn the_papers_queries_run() {
    let run = shell(&[], &["-f", &format!("{SQL}/paper.sql")], "");
    assert_eq!((run.err.as_str(), run.out.matches("5 row(s) fetched").count()), ("", 6));
}

#[test]
fn files_are_tables() {
    let query = "SELECT * FROM random_join('edges.csv(x, y)', 'edges.csv(y, z)')";
    let run = shell(&[("edges.csv", b"a,b\n1,2\n2,3\n")], &["-q", "--format", "csv", "-c", query], "");
    assert_eq!(run.out, "x,y,z\n1,2,3\n");
}

#[test]
fn the_prompt_reads_the_startup_file_and_survives_a_mistake() {
    let typed = "SELECT * FROM random_join('nosuch');\nSELECT * FROM random_join('t');\n";
    let run = shell(&[(".datafusionrc", b"CREATE TABLE t AS SELECT 77 AS x;\n")], &["-q"], typed);
    assert!(run.succeeded && run.err.contains("'nosuch' is not a table") && run.out.contains("| 77 |"));
}

#[test]
fn a_failed_command_fails_the_process() {
    let query = "SELECT * FROM random_join('SELECT * FROM range(1000000)') LIMIT 1";
    let run = shell(&[], &["--memory-limit", "64k", "-c", query], "");
    assert!(!run.succeeded && run.out.contains("Error: Resources exhausted"), "{}", run.out);
}

#[test]
fn only_a_table_is_cut_short() {
    let query = "SELECT * FROM random_join('SELECT * FROM range(30000)') LIMIT 20000";
    assert_eq!(shell(&[], &["-q", "--format", "csv", "-c", query], "").out.lines().count(), 20_001);
    assert!(shell(&[], &["-q", "-c", query], "").out.lines().count() < 50);
}
