//! `help`, and `\h` for the functions of the extension. The tests run each indented example.

use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_cli::command::Command;
use datafusion_cli::print_options::PrintOptions;

const START: &str = include_str!("help/start.txt");
const FUNCTIONS: [(&str, &str); 4] = [
    ("random_join", include_str!("help/random_join.txt")),
    ("random_join_count", include_str!("help/random_join_count.txt")),
    ("random_join_estimate", include_str!("help/random_join_estimate.txt")),
    ("stable_random", include_str!("help/stable_random.txt")),
];

/// What follows the word `help`, if `entry` starts with that.
pub(crate) fn topic_in(entry: &str) -> Option<&str> {
    let entry = entry.trim().trim_end_matches(';');
    let (first, topic) = entry.split_once(char::is_whitespace).unwrap_or((entry, ""));
    first.eq_ignore_ascii_case("help").then(|| topic.trim())
}

/// Explains a `topic`, or says where to start if that is empty.
pub(crate) async fn show(topic: &str, session: &SessionContext, print: &mut PrintOptions) -> Result<()> {
    let topic = topic.trim_end_matches([';', '(', ')']);
    if let Some((_, text)) =
        [("", START)].iter().chain(&FUNCTIONS).find(|(name, _)| name.eq_ignore_ascii_case(topic))
    {
        println!("{text}");
        return Ok(());
    }
    let shown = Command::SearchFunctions(topic.to_owned()).execute(session, print).await;
    shown.map_err(|_| exec_datafusion_err!("there is no help on {topic}; \\h lists the topics"))
}

/// Lists datafusion-cli's topics, and then ours.
pub(crate) async fn list(session: &SessionContext, print: &mut PrintOptions) -> Result<()> {
    Command::ListFunctions.execute(session, print).await?;
    println!("For samples: {}", FUNCTIONS.map(|(name, _)| name).join(", "));
    Ok(())
}
