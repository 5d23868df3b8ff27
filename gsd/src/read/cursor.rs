//! Reads the values of one statement.

use super::keyword::Keyword;
use super::statements::{Statement, is_blank};
use super::{ReadError, excerpt};
use crate::{Allowed, DataType};

#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    pub(super) line: usize,
    keyword: Keyword,
    rest: &'a str,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(statement: &'a Statement) -> Self {
        Self {
            line: statement.line,
            keyword: statement.keyword,
            rest: &statement.rest,
        }
    }

    pub(super) fn expected(&self, what: &str) -> ReadError {
        let found = match self.ahead() {
            "" => "the end of the line".to_owned(),
            rest => excerpt(rest),
        };
        let keyword = self.keyword.name();
        ReadError::at(
            self.line,
            format!("{keyword}: expected {what}, found {found}"),
        )
    }

    pub(super) fn ahead(&self) -> &'a str {
        self.rest.trim_start_matches(is_blank)
    }

    pub(super) fn eat(&mut self, sign: char) -> bool {
        self.ahead()
            .strip_prefix(sign)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    pub(super) fn sign(&mut self, sign: char) -> Result<(), ReadError> {
        if self.eat(sign) {
            Ok(())
        } else {
            Err(self.expected(&format!("\"{sign}\"")))
        }
    }

    pub(super) fn end(&self) -> Result<(), ReadError> {
        if self.ahead().is_empty() {
            Ok(())
        } else {
            Err(self.expected("the end of the line"))
        }
    }

    /// A decimal or `0x` number that fits `T`, which `what` describes. A leading zero is not octal.
    pub(super) fn number<T: TryFrom<i64>>(&mut self, what: &str) -> Result<T, ReadError> {
        let ahead = self.ahead();
        let sign = if ahead.starts_with('-') { -1 } else { 1 };
        let unsigned = ahead.strip_prefix(['-', '+']).unwrap_or(ahead);
        let len = unsigned.find(|c: char| !c.is_ascii_alphanumeric());
        let (digits, rest) = unsigned.split_at(len.unwrap_or(unsigned.len()));
        let magnitude = match digits
            .strip_prefix("0x")
            .or_else(|| digits.strip_prefix("0X"))
        {
            Some(hex) => i64::from_str_radix(hex, 16),
            None => digits.parse(),
        };
        let number = magnitude
            .ok()
            .and_then(|magnitude| T::try_from(sign * magnitude).ok());
        let number = number.ok_or_else(|| self.expected(what))?;
        self.rest = rest;
        Ok(number)
    }

    pub(super) fn word(&mut self) -> Result<u16, ReadError> {
        self.number("a number from 0 to 65535")
    }

    /// `= number`, and nothing more.
    pub(super) fn assigned_word(&mut self) -> Result<u16, ReadError> {
        self.sign('=')?;
        let word = self.word()?;
        self.end().map(|()| word)
    }

    /// `(number)`.
    pub(super) fn index<T: TryFrom<i64>>(&mut self, what: &str) -> Result<T, ReadError> {
        self.sign('(')?;
        let index = self.number(what)?;
        self.sign(')').map(|()| index)
    }

    pub(super) fn string(&mut self) -> Result<String, ReadError> {
        let inside = self
            .ahead()
            .strip_prefix('"')
            .and_then(|open| open.split_once('"'));
        let (text, rest) = inside.ok_or_else(|| self.expected("a text between two quotes"))?;
        self.rest = rest;
        Ok(text.to_owned())
    }

    /// `= "text"`, and nothing more.
    pub(super) fn assigned_string(&mut self) -> Result<String, ReadError> {
        self.sign('=')?;
        let text = self.string()?;
        self.end().map(|()| text)
    }

    /// One byte or more, up to the end of the line.
    pub(super) fn bytes(&mut self) -> Result<Vec<u8>, ReadError> {
        let mut bytes = Vec::new();
        loop {
            bytes.push(self.number("a byte from 0 to 255")?);
            // Without its comma, only a "0x" cannot be the tail of the byte before, or a module's
            // reference number after a stray backslash.
            if !self.eat(',') && !self.ahead().starts_with("0x") {
                return self.end().map(|()| bytes);
            }
        }
    }

    /// `(bit)` or `(first-last)`.
    pub(super) fn bits(&mut self) -> Result<DataType, ReadError> {
        const BITS: &str = "bits from 0 to 7, the lowest first";
        let outside = self.expected(BITS);
        self.sign('(')?;
        let first = self.number(BITS)?;
        let last = if self.eat('-') {
            self.number(BITS)?
        } else {
            first
        };
        self.sign(')')?;
        let bits = DataType::Bits { first, last };
        bits.codes().map(|_| bits).ok_or(outside)
    }

    /// Whether all that is left is one number.
    pub(super) fn is_one_number(mut self) -> bool {
        self.word().is_ok() && self.end().is_ok()
    }

    /// `min-max`, if that is all that is left and the type holds both.
    pub(super) fn range_alone(mut self, data_type: DataType) -> Option<(i64, i64)> {
        let lowest = self.number("").ok()?;
        // With a blank before it, the sign may be that of an allowed value after a default.
        self.rest = self.rest.strip_prefix('-')?;
        let highest = self.number("").ok()?;
        self.end().ok()?;
        let codes = data_type.codes()?;
        let is_range = lowest <= highest && codes.contains(&lowest) && codes.contains(&highest);
        is_range.then_some((lowest, highest))
    }

    /// The default, then `min-max`, a list, or nothing for all that the type holds.
    pub(super) fn values(&mut self, data_type: DataType) -> Result<(i64, Allowed), ReadError> {
        const ALLOWED: &str = "an allowed value";
        let default = self.number("the default value")?;
        if let ("", Some(codes)) = (self.ahead(), data_type.codes()) {
            return Ok((default, Allowed::Range(*codes.start(), *codes.end())));
        }
        // Otherwise "0-999" would read as 0 and -999.
        if !self.rest.starts_with(is_blank) {
            return Err(self.expected("a blank between the default and the allowed values"));
        }
        let first = self.number(ALLOWED)?;
        let allowed = if self.eat('-') {
            Allowed::Range(first, self.number("the highest allowed value")?)
        } else {
            let mut codes = vec![first];
            while self.eat(',') {
                codes.push(self.number(ALLOWED)?);
            }
            Allowed::List(codes)
        };
        self.end().map(|()| (default, allowed))
    }
}
