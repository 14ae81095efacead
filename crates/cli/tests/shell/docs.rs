//! The examples in the docs print what the docs show.

use crate::shell;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Each `sql` block of a page that has a `text` block directly after it, with that block.
fn examples(page: &str) -> Vec<(&str, &str)> {
    let pieces: Vec<&str> = page.split("```").collect();
    let mut examples = Vec::new();
    for blocks in pieces.windows(3) {
        if let (Some(sql), "", Some(output)) =
            (blocks[0].strip_prefix("sql\n"), blocks[1].trim(), blocks[2].strip_prefix("text\n"))
        {
            examples.push((sql, output));
        }
    }
    examples
}

/// The examples of one page run in one session, from the top.
#[test]
fn examples_print_what_the_pages_show() {
    for name in ["README.md", "docs/tasks.md", "docs/sql.md", "docs/estimates.md"] {
        let page = std::fs::read_to_string(format!("{ROOT}/{name}")).unwrap();
        let (script, shown): (String, String) = examples(&page).into_iter().unzip();
        let run =
            shell(&[("page.sql", script.as_bytes())], &["-q", "--format", "table", "-f", "page.sql"], "");
        assert!(!shown.is_empty() && run.err.is_empty(), "{name}: {}", run.err);
        assert!(run.out == shown, "the examples of {name} print:\n{}", run.out);
    }
}

#[test]
fn each_function_has_help_whose_example_runs() {
    let typed = |line: &str| shell(&[], &["-q"], &format!("{line}\n"));
    let (start, listed) = (typed("help").out, typed("\\h").out);
    assert!(start == typed("HELP;").out && start.starts_with(&shell(&[], &["-q", "-c", "help"], "").out));
    let mut pages = vec![start.clone()];
    for name in ["random_join", "random_join_count", "random_join_estimate", "stable_random"] {
        let page = typed(&format!("\\h {name}")).out;
        assert!(
            page.starts_with(&format!("{name}(")) && page == typed(&format!("help {name}")).out,
            "{page}"
        );
        assert!(start.contains(name) && listed.contains(name), "{name}");
        pages.push(page);
    }
    for page in pages {
        let example: Vec<&str> = page.lines().filter(|line| line.starts_with("    ")).collect();
        let run = shell(&[], &["-q", "--format", "csv", "-c", &example.join("\n")], "");
        assert!(run.succeeded && run.out.lines().count() > 1, "{page}: {}", run.out);
    }
    assert!(
        typed("\\h select").out.contains("retrieve rows") && typed("help me").err.contains("no help on me")
    );
}
