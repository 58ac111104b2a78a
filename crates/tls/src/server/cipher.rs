//! Protects the records of one direction with one key (RFC 8446, section 5.2; for TLS 1.2, RFCs 5288 and 7905).

use aws_lc_rs::aead::{AES_128_GCM, AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use rustls::{AlertDescription, ConnectionTrafficSecrets, ContentType};

pub const HEADER_BYTES: usize = 5;
pub const MAX_CONTENT_BYTES: usize = 16 << 10;
const TAG_BYTES: usize = 16;
/// TLS 1.3 puts the same on its records.
const RECORD_VERSION: [u8; 2] = [3, 3];

pub struct Cipher {
    /// It is "less safe" in that the caller makes the nonces. Each comes from a sequence number that is used once.
    key: LessSafeKey,
    iv: [u8; NONCE_LEN],
    sequence: u64,
    is_tls13: bool,
    /// With AES-GCM in TLS 1.2, a record begins with the end of its nonce.
    explicit_nonce_bytes: u8,
}

impl Cipher {
    /// `None` for a cipher that our provider does not offer.
    pub fn new((sequence, secrets): (u64, ConnectionTrafficSecrets), is_tls13: bool) -> Option<Self> {
        let (algorithm, key, iv, explicit_nonce_bytes) = match secrets {
            ConnectionTrafficSecrets::Aes128Gcm { key, iv } => (&AES_128_GCM, key, iv, 8),
            ConnectionTrafficSecrets::Aes256Gcm { key, iv } => (&AES_256_GCM, key, iv, 8),
            ConnectionTrafficSecrets::Chacha20Poly1305 { key, iv } => (&CHACHA20_POLY1305, key, iv, 0),
            _ => return None,
        };
        Some(Self {
            key: LessSafeKey::new(UnboundKey::new(algorithm, key.as_ref()).ok()?),
            iv: iv.as_ref().try_into().ok()?,
            sequence,
            is_tls13,
            explicit_nonce_bytes: if is_tls13 { 0 } else { explicit_nonce_bytes },
        })
    }

    /// How many records this key has been used for.
    pub fn records(&self) -> u64 {
        self.sequence
    }

    /// Writes a record at the start of `out`, and returns its length.
    pub fn seal(&mut self, kind: ContentType, content: &[u8], out: &mut [u8]) -> Result<usize, AlertDescription> {
        let (sequence, nonce) = self.next_nonce()?;
        let explicit_nonce = &nonce[NONCE_LEN - usize::from(self.explicit_nonce_bytes)..];
        // TLS 1.3 hides the type behind the content.
        let (outer_kind, trailer) =
            if self.is_tls13 { (ContentType::ApplicationData, &[kind.into()][..]) } else { (kind, &[][..]) };
        let body_len = explicit_nonce.len() + content.len() + trailer.len() + TAG_BYTES;

        let (head, body) = out[..HEADER_BYTES + body_len].split_at_mut(HEADER_BYTES);
        head.copy_from_slice(&header(outer_kind.into(), RECORD_VERSION, body_len));
        let (prefix, body) = body.split_at_mut(explicit_nonce.len());
        prefix.copy_from_slice(explicit_nonce);
        let (ciphertext, end) = body.split_at_mut(content.len());

        let tls12_aad = tls12_aad(sequence, head, content.len());
        let (nonce, aad) = (Nonce::assume_unique_for_key(nonce), if self.is_tls13 { &*head } else { &tls12_aad });
        let sealed = self.key.seal_out_of_place_scatter(nonce, Aad::from(aad), content, ciphertext, trailer, end);
        sealed.map(|()| HEADER_BYTES + body_len).map_err(|_| AlertDescription::InternalError)
    }

    /// Decrypts a whole record into `out`, which is at least as long.
    pub fn open<'a>(&mut self, record: &[u8], out: &'a mut [u8]) -> Result<(ContentType, &'a [u8]), AlertDescription> {
        const FORGED: AlertDescription = AlertDescription::BadRecordMac;
        let (sequence, mut nonce) = self.next_nonce()?;
        let (head, body) = record.split_at_checked(HEADER_BYTES).ok_or(FORGED)?;
        let (explicit_nonce, body) = body.split_at_checked(self.explicit_nonce_bytes.into()).ok_or(FORGED)?;
        let (ciphertext, tag) = body.split_last_chunk::<TAG_BYTES>().ok_or(FORGED)?;
        if ciphertext.len() > MAX_CONTENT_BYTES + usize::from(self.is_tls13) {
            return Err(AlertDescription::RecordOverflow);
        }
        nonce[NONCE_LEN - explicit_nonce.len()..].copy_from_slice(explicit_nonce);

        let (tls12_aad, plaintext) = (tls12_aad(sequence, head, ciphertext.len()), &mut out[..ciphertext.len()]);
        let (nonce, aad) = (Nonce::assume_unique_for_key(nonce), if self.is_tls13 { head } else { &tls12_aad });
        self.key.open_separate_gather(nonce, Aad::from(aad), ciphertext, tag, plaintext).map_err(|_| FORGED)?;
        if !self.is_tls13 {
            return Ok((head[0].into(), plaintext));
        }
        // The type is the last byte before the padding.
        match plaintext.iter().rposition(|byte| *byte != 0) {
            Some(end) if head[0] == u8::from(ContentType::ApplicationData) => {
                Ok((plaintext[end].into(), &plaintext[..end]))
            }
            _ => Err(AlertDescription::UnexpectedMessage),
        }
    }

    fn next_nonce(&mut self) -> Result<(u64, [u8; NONCE_LEN]), AlertDescription> {
        let (sequence, mut nonce) = (self.sequence, self.iv);
        self.sequence = sequence.checked_add(1).ok_or(AlertDescription::InternalError)?;
        nonce.iter_mut().rev().zip(sequence.to_le_bytes()).for_each(|(byte, mask)| *byte ^= mask);
        Ok((sequence, nonce))
    }
}

fn header(kind: u8, [major, minor]: [u8; 2], len: usize) -> [u8; HEADER_BYTES] {
    let [high, low] = (len as u16).to_be_bytes();
    [kind, major, minor, high, low]
}

/// The sequence number, and the record's header with the length of its content.
fn tls12_aad(sequence: u64, head: &[u8], content_len: usize) -> [u8; 8 + HEADER_BYTES] {
    let mut aad = [0; 8 + HEADER_BYTES];
    aad[..8].copy_from_slice(&sequence.to_be_bytes());
    aad[8..].copy_from_slice(&header(head[0], [head[1], head[2]], content_len));
    aad
}
