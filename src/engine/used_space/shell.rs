//! Quotes paths for the commands that an explanation suggests.

/// Returns the bytes as one word for a shell. The word holds no control character, backtick or
/// `\xNN`, so it reads the same after it has been escaped for a terminal or for JSON.
pub fn quote(word: &[u8]) -> String {
    let text = str::from_utf8(word).unwrap_or_default();
    let is_plain = |character: char| character.is_alphanumeric() || "/._-+@:,".contains(character);
    let is_quotable = |character: char| {
        is_plain(character) || (matches!(character, ' '..='~') && !"'`\\".contains(character))
    };
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.into();
    }
    if !text.is_empty() && text.chars().all(is_quotable) {
        return format!("'{text}'");
    }
    let escape = |&byte: &u8| {
        if byte.is_ascii() && is_plain(byte.into()) {
            char::from(byte).to_string()
        } else {
            format!("\\{byte:03o}")
        }
    };
    format!("$'{}'", word.iter().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_path_back_byte_for_byte() {
        let every_byte: Vec<u8> = (1..=255).collect();
        let paths: [&[u8]; 6] =
            [b"/a/b.c", b"/a b/$(id);*", b"/it's", b"/`id`\n1", "/日本 語".as_bytes(), &every_byte];
        for path in paths {
            let script = format!("printf %s {}", quote(path));
            let output = Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, path, "{script}");
        }
    }
}
