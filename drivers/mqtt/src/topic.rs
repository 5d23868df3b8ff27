//! Names as levels of a topic.

use std::fmt::Write;

/// `name` as exactly one level. Two names never give the same level, since `%` is escaped too.
pub(crate) fn level(name: &str) -> String {
    let mut level = String::with_capacity(name.len());
    for character in name.chars() {
        if matches!(character, '/' | '%') || is_forbidden(character) {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(level, "%{byte:02X}"); // A string cannot fail to grow.
            }
        } else {
            level.push(character);
        }
    }
    level
}

/// A wildcard, or a character for which a broker may close the connection (MQTT 5, 1.5.4).
pub(crate) fn is_forbidden(character: char) -> bool {
    let code = u32::from(character);
    let is_noncharacter = (0xFDD0..=0xFDEF).contains(&code) || code & 0xFFFE == 0xFFFE;
    matches!(character, '+' | '#') || character.is_control() || is_noncharacter
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_what_could_reach_another_topic_is_escaped() {
        assert_eq!(level("main.温度 1"), "main.温度 1");
        assert_eq!(level("a/b+#%2F"), "a%2Fb%2B%23%252F");
        assert_eq!(level("\0\u{85}\u{1FFFF}"), "%00%C2%85%F0%9F%BF%BF");
    }

    proptest! {
        #[test]
        fn two_names_never_share_a_level(first in "[/+#%2F35B]{1,4}", second in "[/+#%2F35B]{1,4}") {
            prop_assert!(!level(&first).contains(['/', '+', '#']));
            prop_assert_eq!(level(&first) == level(&second), first == second);
        }
    }
}
