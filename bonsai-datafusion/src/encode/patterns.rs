//! LIKE patterns, read as Arrow reads them, and the letters that ILIKE takes for one.

use std::sync::OnceLock;

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

/// Where in a string some text must lie.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Anchor {
    Start,
    End,
    Whole,
    Anywhere,
}

/// Texts that a string must hold in this order, with a wildcard between each two. Some may be empty.
#[derive(Default)]
pub(crate) struct Pattern {
    /// All of them, end to end.
    pub letters: String,
    ends: Vec<usize>,
    has_underscore: bool,
}

impl Pattern {
    /// Takes the place of the pattern that it held. A backslash escapes any character, and at the end it is itself.
    pub fn read(&mut self, pattern: &str) {
        self.letters.clear();
        self.ends.clear();
        self.has_underscore = false;
        let mut characters = pattern.chars();
        while let Some(character) = characters.next() {
            match character {
                '%' | '_' => {
                    self.has_underscore |= character == '_';
                    self.ends.push(self.letters.len());
                }
                '\\' => self.letters.push(characters.next().unwrap_or('\\')),
                _ => self.letters.push(character),
            }
        }
        self.ends.push(self.letters.len());
    }

    /// Its longest text and where that must lie, and whether it asks for nothing else.
    pub fn longest(&self) -> (&str, Anchor, bool) {
        let last = self.ends.len() - 1;
        let text =
            |at: usize| &self.letters[at.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[at]];
        let at = (0..=last).max_by_key(|&at| (text(at).len(), at == 0, at == last)).unwrap_or(0);
        let anchor = match (at == 0, at == last) {
            (true, true) => Anchor::Whole,
            (true, false) => Anchor::Start,
            (false, true) => Anchor::End,
            (false, false) => Anchor::Anywhere,
        };
        (text(at), anchor, !self.has_underscore && text(at).len() == self.letters.len())
    }
}

/// The first of the characters that ILIKE takes for this one. Arrow has a regular expression decide that.
#[inline]
pub(crate) fn fold_case(character: char) -> char {
    const BLOCK: usize = 256;
    static BLOCKS: [OnceLock<Box<[char]>>; char::MAX as usize / BLOCK + 1] = [const { OnceLock::new() }; _];
    if character.is_ascii() {
        return character.to_ascii_uppercase();
    }
    let first_alike = |code: usize| {
        let own = char::from_u32(code as u32).unwrap_or_default();
        let mut alike = ClassUnicode::new([ClassUnicodeRange::new(own, own)]);
        alike.case_fold_simple();
        alike.ranges()[0].start()
    };
    let (block, place) = (character as usize / BLOCK, character as usize % BLOCK);
    BLOCKS[block].get_or_init(|| (block * BLOCK..(block + 1) * BLOCK).map(first_alike).collect())[place]
}
