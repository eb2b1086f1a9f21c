// Package units reads sizes as people type them. Every suffix is a
// power of 1024.
package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
)

const prefixes = "KMGTPE"

var sizePattern = regexp.MustCompile(`^([0-9]+|[0-9]*\.[0-9]+)[\s\p{Zs}]*(?:([KMGTPE])(?:IB?|B)?|B)?$`)

// ParseSize reads plain bytes or a number with a suffix: 10G, 10g, 10GiB, 10GB,
// "10 G" or 1.5T. What a suffix leaves of a byte is rounded up.
func ParseSize(text string) (int64, error) {
	match := sizePattern.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if match == nil {
		return 0, fmt.Errorf("%q is not a size: write bytes, or a number with K, M, G, T or P, such as 10G or 1.5T", text)
	}
	number, ok := new(big.Rat).SetString(match[1])
	if !ok {
		return 0, fmt.Errorf("%q has too many digits to be a size", text)
	}
	if match[2] == "" && !number.IsInt() {
		return 0, fmt.Errorf("%q is not a whole number of bytes: add a suffix, as in %sG", text, match[1])
	}
	bytes := new(big.Int).Set(number.Num())
	if match[2] != "" {
		bytes.Lsh(bytes, 10*uint(1+strings.Index(prefixes, match[2])))
	}
	bytes.Add(bytes, number.Denom()).Sub(bytes, big.NewInt(1)).Quo(bytes, number.Denom())
	if !bytes.IsInt64() {
		return 0, fmt.Errorf("%q is too large: sizes must be under 8 EiB", text)
	}
	return bytes.Int64(), nil
}

// ParseRange reads START:END, the bytes from START up to but not including END.
// A missing START is 0. A missing END gives 0, which stands for the very end.
func ParseRange(text string) (start, end int64, err error) {
	first, last, found := strings.Cut(text, ":")
	if !found {
		return 0, 0, fmt.Errorf("%q is not a range: write START:END, such as 1G:2G", text)
	}
	if strings.TrimSpace(first) != "" {
		if start, err = ParseSize(first); err != nil {
			return 0, 0, err
		}
	}
	if strings.TrimSpace(last) == "" {
		return start, 0, nil
	}
	if end, err = ParseSize(last); err != nil {
		return 0, 0, err
	}
	if end <= start {
		return 0, 0, fmt.Errorf("the range %q is empty: END is an offset and must be above START", text)
	}
	return start, end, nil
}
