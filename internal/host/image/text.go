package image

import (
	"bytes"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// leadingText returns the text that a file starts with, in any common encoding,
// and whether there is nothing else.
func leadingText(head []byte) (text string, isAll bool) {
	decoded, _, _ := transform.Bytes(unicode.BOMOverride(transform.Nop), head)
	decoded = bytes.TrimRight(decoded, "\x00") // VMware pads its descriptors
	end := bytes.IndexFunc(decoded, func(r rune) bool { return r < ' ' && !strings.ContainsRune("\t\n\f\r", r) })
	if end < 0 {
		end = len(decoded)
	}
	return strings.TrimSpace(string(decoded[:end])), end > 0 && end == len(decoded)
}

// detectText knows a VMDK descriptor, and what a failed download leaves in place of an image.
func detectText(head []byte) format {
	text, isAll := leadingText(head)
	descriptor := regexp.MustCompile(`(?m)\A# Disk DescriptorFile|^\s*createType\s*=|` + vmdkExtentPattern)
	switch {
	case descriptor.MatchString(strings.ReplaceAll(text, "\r", "\n")):
		return format{name: "vmdk"}
	case !isAll && !regexp.MustCompile(`(?i)\A<(!doctype html|html)`).MatchString(text):
		return format{name: Raw}
	}
	const again = "the download failed, so look at the file and fetch the image again"
	for _, kind := range []struct {
		pattern string
		format
	}{
		{`(?i)<!doctype html|<html|\A<(head|body|title|h1|script|meta)\b`, format{name: "a web page, not a disk image", advice: again}},
		{`\A<[?!A-Za-z][^>]*>`, format{name: "an XML document, not a disk image", advice: "it is an error message or only describes the machine, so look at it"}},
		{`\A\[?\s*\{\s*"`, format{name: "a JSON document, not a disk image", advice: again}},
		{`\Aversion https://git-lfs`, format{name: "a Git LFS pointer, not a disk image", advice: "fetch the image with `git lfs pull`"}},
		{`(?i)\A(HTTP/\d|[45]\d\d:? +[a-z]|(not found|forbidden|unauthorized|access denied|error)\b)`,
			format{name: "an error message, not a disk image", advice: again}},
	} {
		if regexp.MustCompile(kind.pattern).MatchString(text) {
			return kind.format
		}
	}
	return format{name: Raw}
}
