//! Splits a list into groups of about equal weight.

/// Splits `items`, in order, into groups that each end with the item that brings their weight to `enough`.
pub(crate) fn groups_of<T>(items: &[T], enough: usize, weight: impl Fn(&T) -> usize) -> Vec<&[T]> {
    let (mut groups, mut first, mut sum) = (Vec::new(), 0, 0);
    for (number, item) in items.iter().enumerate() {
        sum += weight(item);
        if sum >= enough || number + 1 == items.len() {
            groups.push(&items[first..=number]);
            (first, sum) = (number + 1, 0);
        }
    }
    groups
}
