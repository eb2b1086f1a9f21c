package crypt

import (
	"bytes"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"dedupvol/internal/fault"
)

// MaxSecretBytes is the longest passphrase or key file.
const MaxSecretBytes = 64 << 10

// Secret is what opens a key slot: a passphrase, or the content of a key file. The zero value is none.
type Secret struct{ content *[]byte }

// NewSecret makes one secret of a passphrase, whether it was typed, saved by an editor or printed
// by a command. Line ends at its end do not count. Neither does, in UTF-8, a byte order mark, or
// whether an accent is a character of its own.
func NewSecret(given []byte) (Secret, error) {
	if len(given) > MaxSecretBytes {
		return Secret{}, fault.Newf(fault.ErrInvalid, "the key is longer than %v", fault.Size(MaxSecretBytes))
	}
	content := bytes.TrimRight(given, "\r\n")
	if utf8.Valid(content) {
		content = norm.NFC.Bytes(bytes.TrimLeft(content, "\ufeff"))
	}
	if len(content) == 0 {
		return Secret{}, fault.Newf(fault.ErrInvalid, "the key is empty")
	}
	content = bytes.Clone(content)
	return Secret{&content}, nil
}

// IsZero reports whether s is no secret.
func (s Secret) IsZero() bool { return s.content == nil }

// Reveal returns the bytes, for handing them to another process. NewSecret makes s of them again.
func (s Secret) Reveal() []byte { return *s.content }
