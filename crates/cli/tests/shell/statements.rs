//! How the shell cuts and plans statements.

use crate::shell;

const PEOPLE: (&str, &[u8]) =
    ("p.csv", "Id,UserId,Größe,ab,AB,Xy,xY\n1,7,2,3,4,5,6\n2,7,3,3,4,5,6\n3,8,4,3,4,5,6\n".as_bytes());

fn printed(statements: &str) -> String {
    let run = shell(&[PEOPLE], &["-q", "--format", "csv", "-c", statements], "");
    run.out.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_name_without_quotes_finds_its_column_in_any_letter_case() {
    for (query, wanted) in [
        (
            "SELECT a.Id, b.id AS other FROM 'p.csv' a JOIN 'p.csv' b ON a.UserId = b.userid WHERE a.ID < b.Id",
            "Id,other 1,2",
        ),
        (
            "SELECT userid, max(größe) AS most FROM 'p.csv' GROUP BY USERID HAVING min(id) > 0 ORDER BY userid",
            "UserId,most 7,3 8,4",
        ),
        ("SELECT count(*) AS n FROM 'p.csv' a JOIN 'p.csv' b USING (userid)", "n 5"),
        (
            "SELECT id FROM 'p.csv' a WHERE NOT EXISTS (SELECT 1 FROM 'p.csv' b WHERE b.userid = a.userid AND b.id <> a.id)",
            "Id 3",
        ),
        ("SELECT id FROM (SELECT userid AS id FROM 'p.csv' WHERE id = 3)", "id 8"),
        ("SELECT * FROM random_join('SELECT id FROM ''p.csv'' WHERE userid = 8')", "Id 3"),
        ("SELECT count(*) AS n FROM random_join('p.csv', group_by => 'userid', per_group => 1)", "n 2"),
        (
            "SELECT * EXCEPT (ab, \"AB\", \"Xy\", \"xY\", größe) REPLACE (id + 1 AS id) FROM 'p.csv' WHERE userid = 8",
            "Id,UserId 4,8",
        ),
        // A name that needs no help keeps its meaning.
        ("SELECT AB FROM 'p.csv' LIMIT 1", "ab 3"),
    ] {
        assert_eq!(printed(query), wanted, "{query}");
    }
    let inner_or_outer = "SELECT * FROM (SELECT 7 AS userid) u WHERE EXISTS (SELECT 1 FROM 'p.csv' p WHERE userid = 8 AND p.id = 1)";
    assert!(printed(inner_or_outer).contains("write its table"));
    for query in ["SELECT xy FROM 'p.csv'", "SELECT \"id\" FROM 'p.csv'"] {
        assert!(printed(query).contains("No field named"), "{query}");
    }
}

#[test]
fn every_way_to_give_a_statement_has_the_guards() {
    let query = "SELECT * FROM (SELECT 1 AS id) u LEFT JOIN (SELECT 2 AS id) o USING (id)";
    let script = format!(
        "\n-- a comment; with a semicolon\nCOPY ({query}) TO 'it''s.csv';\nSELECT ';é' AS a; SELECT * FROM 'it''s.csv'"
    );
    let files = [("s.sql", script.as_bytes())];
    let typed = format!("\\pset format csv\n\\nosuch\n{query};\n\\i s.sql\n\\q\nSELECT 'after' AS x;\n");
    let [commands, file, prompt] = [
        (&["--format", "csv", "-c", &format!("{script}; {query}")][..], ""),
        (&["--format", "csv", "-f", "s.sql"], ""),
        (&[], &typed),
    ]
    .map(|(arguments, typed)| shell(&files, &[&["-q"], arguments].concat(), typed));
    assert_eq!(commands.out, "count\n1\na\n;é\nid\n1\nid\n1\n");
    assert_eq!(file.out, "count\n1\na\n;é\nid\n1\n");
    assert!(
        prompt.out.ends_with("id\n1\ncount\n1\na\n;é\nid\n1\n") && prompt.err.contains("not a valid command"),
        "{}",
        prompt.out
    );
}

#[test]
fn a_mistake_of_syntax_keeps_all_statements_of_a_command_from_running() {
    assert!(printed("SELECT 1 AS first; SELEKT 2").starts_with("Error"));
}
