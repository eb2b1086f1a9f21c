package image

// A file's name can reveal a problem that its bytes do not. For example, a fixed VHD that
// has lost its footer looks exactly like a raw image.

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// plainName returns a file's name in lower case, without the query or the number
// that wget may have added to it.
func plainName(path string) string {
	return regexp.MustCompile(`(\?.*|\.\d+)$`).ReplaceAllString(strings.ToLower(filepath.Base(path)), "")
}

func isRawExtension(extension string) bool {
	return slices.Contains([]string{".img", ".raw", ".iso"}, extension)
}

func isCompressedExtension(extension string) bool {
	return slices.Contains([]string{".gz", ".xz", ".zst", ".bz2"}, extension)
}

// PackedExtension returns the extension by which a file is named as something other
// than a raw image, or "".
func PackedExtension(path string) string {
	name := plainName(path)
	extension := filepath.Ext(name)
	packed := []string{".qcow", ".qcow2", ".qed", ".vmdk", ".vhd", ".vhdx", ".avhd", ".avhdx", ".vdi", ".ova", ".ovf", ".dmg",
		".tgz", ".lzma", ".zip", ".7z", ".tar", ".gpg"}
	if isCompressedExtension(extension) || slices.Contains(packed, extension) && !strings.HasSuffix(name, "-flat.vmdk") {
		return extension
	}
	return ""
}

func errMisnamed(name, extension string) error {
	return fmt.Errorf("%s is named as a %s file, but is not one: it may be cut short, damaged or one part of an image; get it anew%s",
		name, extension, orRaw)
}

// checkNameFitsRaw refuses a file that looks raw and is named as something else.
func checkNameFitsRaw(path string, head []byte) error {
	_, isText := leadingText(head)
	switch extension := filepath.Ext(plainName(path)); {
	case PackedExtension(path) != "", isText && extension == ".vmdk":
		return errMisnamed(path, extension)
	case isRawExtension(extension) && isText && len(head) < headBytes:
		return fmt.Errorf("%s holds only a little text, and no disk image: look at it%s", path, orRaw)
	}
	return nil
}

// checkNameFitsUnpackedRaw is checkNameFitsRaw for the content of a compressed file.
func checkNameFitsUnpackedRaw(path string) error {
	name := plainName(path)
	for isCompressedExtension(filepath.Ext(name)) {
		name = strings.TrimSuffix(name, filepath.Ext(name))
	}
	if extension := PackedExtension(name); extension != "" && extension != ".tgz" {
		return fmt.Errorf("the content of %s is named as a %s file, but is not one: it may be cut short or damaged; "+
			"get it anew, or unpack it and import the result with --format raw", path, extension)
	}
	return nil
}

// checkDownloadFinished refuses a file that a downloader has yet to fill. That may
// have its full length already, with zeroes for what is missing.
func checkDownloadFinished(path string) error {
	if _, err := os.Lstat(path + ".aria2"); err == nil {
		return fmt.Errorf("%s is an unfinished download, as %[1]s.aria2 shows: finish it, or delete that file if the image is whole", path)
	}
	name := strings.ToLower(filepath.Base(path))
	extension := filepath.Ext(name)
	inner := strings.TrimSuffix(name, extension)
	// By itself, .part may mean the image of a partition.
	isImage := isRawExtension(filepath.Ext(inner)) || PackedExtension(inner) != ""
	if slices.Contains([]string{".crdownload", ".opdownload", ".filepart", ".!qb"}, extension) || isImage && (extension == ".part" || extension == ".partial") {
		return fmt.Errorf("%s is named as an unfinished download: finish it, or rename it if it is whole", path)
	}
	return nil
}
