package pooldir

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
	"dedupvol/internal/store/crypt"
	"dedupvol/internal/store/statefile"
)

const (
	// encryptedName is a file whose presence says that the pool is encrypted. With it, plain
	// devices are refused even when no key is given, as when a server is to wait for one.
	encryptedName = "encrypted"
	encryptedText = "The pool is encrypted. While this file is here, devices that are not encrypted are refused.\n"

	// sealedPrefix begins what an encrypted pool has sealed for its directory.
	sealedPrefix = "dedupvol sealed\n"
)

// Encrypted reports whether the directory's pool was encrypted when it was last opened.
func (d Dir) Encrypted() bool {
	_, err := os.Lstat(d.file(encryptedName))
	return err == nil && d.HasPool()
}

// noteEncryption records whether an open pool is encrypted.
func (l *Lock) noteEncryption(p *pool.Pool) error {
	if p.Keys() == nil {
		return l.forgetEncryption()
	}
	if l.Encrypted() {
		return nil
	}
	return l.replace(encryptedName, encryptedText, statefile.Options{})
}

func (l *Lock) forgetEncryption() error {
	if err := l.files.Remove(encryptedName); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// explainPlain says why a pool that is not encrypted was refused, and passes any other error on.
func (l *Lock) explainPlain(err error) error {
	switch {
	case !errors.Is(err, pool.ErrNotEncrypted):
		return err
	case l.Encrypted():
		return fault.Newf(pool.ErrNotEncrypted, "the pool in %s is encrypted, but these devices are not, so someone may have swapped them: "+
			"if they are the ones you want, run `dedupvol pool import --force` on them, without a key", l.Dir)
	}
	return ErrKeyForPlainPool
}

// ErrKeyForPlainPool refuses a pool that may have been put in the place of an encrypted one.
var ErrKeyForPlainPool = fault.Newf(pool.ErrNotEncrypted, "a key was given, but the pool is not encrypted: if it is the pool that you mean, "+
	"leave out --key-file and --key-command, and unset $DEDUPVOL_KEY_FILE")

// Seal returns a text as the pool directory may keep it: sealed, if the pool that was opened
// last is encrypted. It is for whatever can hold the name of a volume.
func (l *Lock) Seal(text []byte) []byte {
	if keys := l.keys.Load(); keys != nil {
		return keys.Seal([]byte(sealedPrefix), text, crypt.Note.At())
	}
	return text
}

// unseal undoes Seal. A text that is not sealed, such as one that a person wrote, stays as it is.
func (l *Lock) unseal(stored []byte) ([]byte, error) {
	sealed, isSealed := bytes.CutPrefix(stored, []byte(sealedPrefix))
	if !isSealed {
		return stored, nil
	}
	if keys := l.keys.Load(); keys != nil {
		if text, err := keys.Open(nil, sealed, crypt.Note.At()); err == nil {
			return text, nil
		}
	}
	return nil, errors.New("it is damaged, or was sealed by another pool")
}

func (l *Lock) readSealed(name string) ([]byte, error) {
	stored, err := l.files.Read(name)
	if err != nil {
		return nil, err
	}
	return l.unseal(stored)
}

// Pseudonym returns what stands for a name in a record that only compares names. In an
// encrypted pool it gives nothing of the name away.
func (l *Lock) Pseudonym(name string) string {
	if keys := l.keys.Load(); keys != nil {
		return fmt.Sprintf("%x", keys.Sign([]byte(name), crypt.Note.At())[len(name):])
	}
	return name
}
