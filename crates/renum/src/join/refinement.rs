//! The choice of whether a cyclic component gets a second layout.

/// Whether a cyclic component is laid out anew. Each choice gives another order for the same seed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Refinement {
    /// A component is laid out anew if it is sparse, and for as long as that pays.
    #[default]
    Cheapest,
    /// Each component keeps its first slots.
    Never,
    /// A component is laid out by the attempt with this number, counted in a circle, whatever it costs. Tests on small
    /// joins need this.
    Attempt(usize),
}
