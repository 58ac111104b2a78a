//! `--allow`: who may sign in through a provider, and whose keys work afterwards. It has no I/O.

use std::mem;
use std::str::FromStr;
use tofu_relay_store::FamilyId;
use tofu_relay_store::accounts::{Account, check_email};
use tofu_relay_store::identities::{Claims, Identity};

/// Case is ignored in ASCII only, so that no other letter passes for one of these.
pub struct Allow(Vec<Rule>);

enum Rule {
    Everyone,
    Address(String),
    Domain(String),
    GitHubUser(String),
    GitHubOrganisation(String),
}

impl Allow {
    pub(crate) fn admits(&self, person: &Claims) -> bool {
        self.0.iter().any(|rule| match rule {
            Rule::Everyone => true,
            Rule::GitHubUser(name) => person.github_login.iter().any(|login| login.eq_ignore_ascii_case(name)),
            Rule::GitHubOrganisation(name) => person.github_organisation.as_ref() == Some(name),
            Rule::Address(_) | Rule::Domain(_) => person.emails.iter().any(|email| rule.matches(person, email)),
        })
    }

    /// Whether a key is out whose chain of sign-ins began with `root`: that identity is not admitted any more, or none
    /// of the account's is. Nothing is stored of it, so the key works again once the list admits them.
    pub(crate) fn shuts_out(&self, account: &Account, root: Option<FamilyId>) -> bool {
        let is_own = |identity: &&Identity| Some(identity.id()) == root;
        let admits = |identity: &Identity| match account.claims.get(&identity.id()) {
            Some(claims) => Some(self.admits(claims)),
            // A store may have a sign-in without its claims. The account's address came from it, but no name at GitHub.
            None if account.self_named || is_own(&identity) => {
                let claims = Claims { emails: vec![account.email.clone()?], ..Claims::default() };
                Some(self.needs_github() || self.admits(&claims))
            }
            None => None,
        };
        let own = account.identities.iter().find(is_own).and_then(admits);
        own.or_else(|| account.identities.iter().filter_map(admits).max()) == Some(false)
    }

    /// Keeps as many addresses as the store does. Those that are allowed come first.
    pub(crate) fn shorten(&self, person: &mut Claims) {
        let mut emails = mem::take(&mut person.emails);
        emails.sort_by_cached_key(|email| !self.0.iter().any(|rule| rule.matches(person, email)));
        emails.truncate(Claims::MAX_EMAILS);
        person.emails = emails;
    }

    pub(crate) fn organisations(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter_map(|rule| if let Rule::GitHubOrganisation(name) = rule { Some(name) } else { None })
    }

    pub fn has_everyone(&self) -> bool {
        self.0.iter().any(|rule| matches!(rule, Rule::Everyone))
    }

    pub fn needs_github(&self) -> bool {
        self.0.iter().any(|rule| matches!(rule, Rule::GitHubUser(_) | Rule::GitHubOrganisation(_)))
    }
}

impl Rule {
    fn matches(&self, person: &Claims, email: &str) -> bool {
        match self {
            Self::Address(address) => email.eq_ignore_ascii_case(address),
            Self::Domain(domain) => {
                let is_it = |other: &str| other.eq_ignore_ascii_case(domain);
                email.split_once('@').is_some_and(|(_, host)| is_it(host))
                    && person.managed_domain.as_deref().is_none_or(is_it)
            }
            _ => false,
        }
    }

    fn read(text: &str) -> Option<Self> {
        let is_word = |text: &str| {
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        // Without a dot, `@name` is most likely meant as a GitHub user.
        let is_domain = |text: &str| text.contains('.') && text.split('.').all(is_word);
        // An address may hold other signs, but `!ana`, `-ana` and `ana*` are far more likely meant as an exception or a pattern.
        let is_user = |text: &str| {
            text.starts_with(|first: char| first.is_alphanumeric() || first == '_')
                && text.chars().all(|sign| sign.is_alphanumeric() || "._-+'=&".contains(sign))
        };
        match (text.split_once(':'), text.split_once('@')) {
            _ if text == "everyone" => Some(Self::Everyone),
            (Some(("github", name)), _) if is_word(name) => Some(Self::GitHubUser(name.to_owned())),
            (Some(("github-org", name)), _) if is_word(name) => Some(Self::GitHubOrganisation(name.to_owned())),
            (None, Some(("", domain))) if is_domain(domain) => Some(Self::Domain(domain.to_owned())),
            (None, Some((user, domain))) if is_domain(domain) && is_user(user) => {
                check_email(text).ok().map(|()| Self::Address(text.to_owned()))
            }
            _ => None,
        }
    }
}

impl FromStr for Allow {
    /// It completes a sentence that begins with the setting's name.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORMS: &str = "ana@example.com, @example.com, github:USER, github-org:ORGANISATION or everyone";
        let entries = text.split([',', '\n']).map(str::trim).filter(|entry| !entry.is_empty());
        let rule = |(place, entry): (usize, &str)| {
            Rule::read(&entry.to_ascii_lowercase()).ok_or(format!(
                "has an entry, number {}, that is none of {FORMS}. It takes no patterns and no exceptions: to keep one \
                 person out, suspend their account",
                place + 1
            ))
        };
        let rules: Vec<_> = entries.enumerate().map(rule).collect::<Result<_, _>>()?;
        if rules.is_empty() { Err(format!("must list at least one of {FORMS}")) } else { Ok(Self(rules)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_email(email: &str) -> Claims {
        Claims { emails: vec![email.into()], ..Claims::default() }
    }

    #[test]
    fn an_address_must_match_whole() {
        let allow: Allow = "@Team.example, kim@other.example".parse().unwrap();
        for email in ["ana@team.example", "ANA@TEAM.EXAMPLE", "Kim@other.example"] {
            assert!(allow.admits(&with_email(email)), "{email}");
        }
        for email in [
            "bo@notteam.example",
            "bo@sub.team.example",
            "bo@team.example.org",
            "bo@team.example@evil.example",
            "bo@evil.example@team.example",
            "kim+x@other.example",
            "\u{212a}im@other.example",
        ] {
            assert!(!allow.admits(&with_email(email)), "{email}");
        }
    }

    #[test]
    fn a_domain_counts_only_if_it_manages_the_account() {
        let person = |domain: &str| Claims { managed_domain: Some(domain.into()), ..with_email("ana@team.example") };
        let admits = |allow: &str, domain| allow.parse::<Allow>().unwrap().admits(&person(domain));
        assert!(admits("@team.example", "team.example") && !admits("@team.example", "gmail.com"));
        assert!(admits("ana@team.example", "gmail.com"));
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for entry in ["", ",", "*", "*@a.example", "a.example", "ana", "@ana", "@", "github:", "github:a/b", "org:a"] {
            assert!(entry.parse::<Allow>().is_err(), "{entry}");
        }
        for sign in ["!", "-", "^", "~", "not ", "#", "'", "\u{201c}", "\u{2013}"] {
            assert!(format!("@a.example,{sign}ana@a.example").parse::<Allow>().is_err(), "{sign}");
            assert!(format!("everyone,{sign}@a.example").parse::<Allow>().is_err(), "{sign}");
        }
        assert!("o'brien+relay@a.example".parse::<Allow>().is_ok());
        assert!("a@a.example b@a.example".parse::<Allow>().is_err());
        assert!("everyone,@".parse::<Allow>().is_err_and(|error| error.contains("number 2")));
    }
}
