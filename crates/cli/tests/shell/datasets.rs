//! Datasets as they are published.

use crate::{Run, shell};

fn run(files: &[(&str, &str)], query: &str) -> Run {
    let files: Vec<_> = files.iter().map(|(name, text)| (*name, text.as_bytes())).collect();
    shell(&files, &["-q", "--format", "csv", "-c", query], "")
}

/// The header, and then the rows in order, with spaces between them.
fn joined(files: &[(&str, &str)], inputs: &str) -> String {
    let run = run(files, &format!("SELECT * FROM random_join({inputs})"));
    assert!(run.succeeded, "{files:?}: {}", run.out);
    let mut lines: Vec<&str> = run.out.lines().collect();
    lines[1..].sort_unstable();
    lines.join(" ")
}

#[test]
fn the_index_of_a_pandas_export_is_no_key() {
    let (clicks, titles) =
        (",uid,item\n0,1,10.0\n1,1,11.0\n2,2,\n3,2,10.5\n", ",item,title\n0,11,Heat\n1,10,Up\n");
    let files = [("a.csv", clicks), ("b.csv", titles)];
    let wanted = "column_1,uid,item,title 0,1,10.0,Up 1,1,11.0,Heat";
    assert_eq!(joined(&files, "'a.csv', 'b.csv'"), wanted);
    assert_eq!(joined(&files, "'SELECT * FROM ''a.csv''', 'b.csv'"), wanted);
    assert_eq!(joined(&files, "'a.csv(i, _, _)', 'b.csv(i, _, t)'"), "i,t 0,Heat 1,Up");

    assert_eq!(joined(&[("a.csv", ",0,1\n0,5,6\n")], "'a.csv'"), "column_1,0,1 0,5,6");

    let (clicks, titles) = (format!("Unnamed: 0{clicks}"), format!("Unnamed: 0{titles}"));
    let files = [("a.csv", &*clicks), ("b.csv", &*titles), ("c.csv", "Unnamed: 0,label\n1,yes\n")];
    assert_eq!(joined(&files, "'a.csv', 'b.csv'"), wanted.replace("column_1", "Unnamed: 0"));
    assert_eq!(joined(&files, "'b.csv', 'c.csv'"), "Unnamed: 0,item,title,label 1,10,Up,yes");
}

#[test]
fn headers_that_differ_in_letter_case_are_one_name() {
    let files = [
        ("a.csv", "CUSTOMER,city\n1,Lyon\n2,Porto\n"),
        ("b.csv", "customer,item\n1,tea\n"),
        ("c.csv", "Customer,customer\n1,2\n"),
    ];
    assert_eq!(joined(&files, "'a.csv', 'b.csv', 'SELECT 1 AS customer'"), "CUSTOMER,city,item 1,Lyon,tea");
    let ambiguous = run(&files, "SELECT * FROM random_join('a.csv', 'c.csv')");
    assert!(ambiguous.out.contains("only in letter case"), "{}", ambiguous.out);
}

#[test]
fn movielens() {
    let movies = "1::\"Great\" Cats, The (1998)::Musical|Drama\n2::Star Wars: IV, A (1977)::Action|War\n";
    let ratings = "7::1::5::978300760\n7::2::3.5::978302109\n";
    assert_eq!(
        joined(
            &[("movies.dat", movies), ("ratings.dat", ratings)],
            "'ratings.dat(_, m, r, _)', 'movies.dat(m, t, _)'"
        ),
        r#"m,r,t 1,5.0,"""Great"" Cats, The (1998)" 2,3.5,"Star Wars: IV, A (1977)""#
    );
    let files =
        [("u.data", "196\t242\t3\t881250949\n"), ("u.user", "196|49|M|writer|55105\n7|57|M|doctor|T8H1N\n")];
    assert_eq!(joined(&files, "'u.data(u, m, _, _)', 'u.user(u, _, _, job, _)'"), "u,m,job 196,242,writer");
}

#[test]
fn graphs() {
    for (name, text) in [
        ("g.mtx", "%%MatrixMarket matrix coordinate pattern general\n% a, b\n%\n3 3 2\n1 2\n2 3\n"),
        (
            "g.mtx",
            "%%MatrixMarket matrix coordinate real symmetric\r\n\r\n 3 3 2\r\n 1 2 .5\r\n 2 3 -1e3\r\n",
        ),
        ("g.txt", "%MatrixMarket matrix coordinate integer general\n3 3 2\n1 2 7\n2 3 8\n"),
        ("g.mtx", "1 2\n2 3\n"),
        ("out.toy", "% asym positive\n% 2 3 3\n1 2\t1 100\n2 3\t1 200\n"),
        ("out.toy_graph", "% bip unweighted\n1 2 \n2 3 5\n"),
        ("g.edges", "1,2,0.5\n2,3,1.5\n"),
        ("g.edges", "source target\n1 2\n2 3\n"),
        ("g.edgelist", "1 2 {}\n2 3 {'weight': 3, 'colour': 'red'}\n"),
        ("g.unheard-of", "# From To\n1\t2\n2\t3\n"),
    ] {
        assert_eq!(joined(&[(name, text)], &format!("'{name}(x, y)'")), "x,y 1,2 2,3", "{text}");
    }
    let weighted = [("g.edgelist", "1 2\n2 3 {'a': 1, 'b': 2}\n")];
    assert_eq!(joined(&weighted, "'g.edgelist(x, _, w)'"), r#"x,w 1, 2,"{'a': 1, 'b': 2}""#);
    let other = run(&[("a.csv", "1,2,3\n")], "SELECT * FROM random_join('a.csv(x, y)')");
    assert!(other.out.contains("has 3 columns"), "{}", other.out);
}

#[test]
fn text_node_names_cost_no_edge_and_a_header_adds_none() {
    for (name, text, wanted) in [
        ("g.txt", "ana bo\ncy ana\n", "x,y ana,bo cy,ana"),
        ("g.txt", "ana bo\ncy di\n", "x,y ana,bo cy,di"),
        ("g.edges", "ana bo\n", "x,y ana,bo"),
        ("g.txt", "user1 user2\nuser3 user10\n", "x,y user1,user2 user3,user10"),
        ("g.csv", "ana,bo\ncy,di\ndi,ed\n", "x,y ana,bo cy,di di,ed"),
        ("g.txt", "node1 node2\nana bo\nbo cy\n", "x,y ana,bo bo,cy"),
        ("g.csv", "From,To\nana,bo\nbo,cy\n", "x,y ana,bo bo,cy"),
        ("g.csv", "mentor,pupil\nann,bob\nbob,cy\n", "x,y ann,bob bob,cy"),
        ("g.tsv", "gene1\tgene2\nabcd7\tefg8\nefg8\th9\n", "x,y abcd7,efg8 efg8,h9"),
        ("g.txt", "country capital\nPeru Lima\n", "x,y Peru,Lima"),
        ("g.csv", "colour,size\nred,big\n", "x,y red,big"),
    ] {
        assert_eq!(joined(&[(name, text)], &format!("'{name}(x, y)'")), wanted, "{text}");
    }
    assert_eq!(joined(&[("g.txt", "mentor pupil\nana bo\n")], "'g.txt'"), "mentor,pupil ana,bo");
}

#[test]
fn a_header_with_the_wrong_number_of_names_is_refused() {
    for (name, text, wanted) in [
        ("a.csv", "id,ts,price\n1,17,0.5,0\n2,18,0.6,0\n", "3 names and the rows have 4 fields"),
        ("a.csv", "id,ts,price\n1,17\n2,18\n", "3 names and the rows have 2 fields"),
        ("a.csv", "id\n1,17\n2,18\n", "1 names and the rows have 2 fields"),
        ("a.txt", "\"id\" \"n\"\n\"1\" \"x\" 5\n\"2\" \"y\" 6\n", "2 names and the rows have 3 fields"),
    ] {
        let refused = run(&[(name, text)], &format!("SELECT * FROM random_join('{name}')"));
        assert!(
            refused.out.contains("line 1 looks like a header") && refused.out.contains(wanted),
            "{}",
            refused.out
        );
    }
    assert_eq!(
        joined(&[("a.csv", "Sales, by day\nid,ts,price\n1,17,2\n2,18,3\n")], "'a.csv'"),
        "id,ts,price 1,17,2 2,18,3"
    );
}

#[test]
fn a_file_does_not_take_the_name_of_a_table() {
    assert!(run(&[("edges", "1 2\n")], "CREATE TABLE edges(x INT)").succeeded);
    assert_eq!(joined(&[("edges", "1 2\n")], "'./edges(x, y)'"), "x,y 1,2");
}

#[test]
fn colons_and_braces_in_a_csv_file_separate_nothing() {
    assert_eq!(joined(&[("a.csv", "2001::1,5\n2001::2,6\n")], "'a.csv(x, _)'"), "x 2001::1 2001::2");
    assert_eq!(joined(&[("a.txt", "id,text\n1,hello\n2,a b {c}\n")], "'a.txt(_, x)'"), "x a b {c} hello");
}
