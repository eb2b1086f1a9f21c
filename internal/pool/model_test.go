package pool

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const (
	sectorBytes  = 512
	blockSectors = BlockSize / sectorBytes
)

// token stands for the content of a sector. 0 is all zeroes.
type token uint32

// fill writes the sector that t stands for. A third of them compress well.
func (t token) fill(sector []byte) {
	clear(sector[:sectorBytes])
	if t == 0 {
		return
	}
	n, x := sectorBytes, uint64(t)*0x9e3779b97f4a7c15
	if t/blockSectors%3 == 0 {
		n = 64
	}
	for i := 0; i < n; i += 8 {
		x = (x ^ x>>29) * 0xbf58476d1ce4e5b9
		binary.LittleEndian.PutUint64(sector[i:], x)
	}
	binary.LittleEndian.PutUint32(sector, uint32(t))
}

func render(tokens []token) []byte {
	data := make([]byte, len(tokens)*sectorBytes)
	for i, t := range tokens {
		t.fill(data[i*sectorBytes:])
	}
	return data
}

// modelImage is the naive twin of a volume or snapshot: a full copy.
type modelImage struct {
	sectors []token
	// earlier has what unflushed sectors held before, any of which a crash may bring back.
	earlier map[int][]token
	// unanswered has the part of that which stems from calls that did not return in success.
	unanswered map[int][]token
	// stamps has the last write to each block, and author the volume whose image this is.
	stamps [simVolumeSectors / blockSectors]*stamp
	author *author
}

func newImage(sectors int) *modelImage {
	return &modelImage{sectors: make([]token, sectors), earlier: map[int][]token{}, unanswered: map[int][]token{}, author: new(author)}
}

func (m *modelImage) size() int64 { return int64(len(m.sectors)) * sectorBytes }

func (m *modelImage) copy() *modelImage {
	c := newImage(0)
	c.sectors, c.unanswered, c.stamps, c.author = slices.Clone(m.sectors), maps.Clone(m.unanswered), m.stamps, m.author
	for at, tokens := range m.earlier {
		c.earlier[at] = slices.Clone(tokens)
	}
	return c
}

// clone is copy for another volume.
func (m *modelImage) clone() *modelImage {
	c := m.copy()
	c.author = &author{inherited: m.copy()}
	return c
}

func (m *modelImage) write(first int, tokens []token) {
	for i, t := range tokens {
		if n := (first + i) / blockSectors; i == 0 || (first+i)%blockSectors == 0 {
			m.stamps[n] = &stamp{n, m.author}
		}
		if old := m.sectors[first+i]; old != t {
			m.earlier[first+i], m.sectors[first+i] = append(m.earlier[first+i], old), t
			m.unanswered[first+i] = append(slices.Clip(m.unanswered[first+i]), old)
		}
	}
}

// observe compares data with the model. If loose, a sector may also hold an
// earlier value, which the model then takes over.
func (m *modelImage) observe(first int, data []byte, loose bool) error {
	var want [sectorBytes]byte
	for i := range len(data) / sectorBytes {
		got, at := data[i*sectorBytes:][:sectorBytes], first+i
		if t := token(binary.LittleEndian.Uint32(got)); loose && slices.Contains(m.earlier[at], t) {
			m.write(at, []token{t})
		}
		if m.sectors[at].fill(want[:]); !bytes.Equal(got, want[:]) {
			return fmt.Errorf("sector %d starts with token %d; want %d (earlier: %v)", at, binary.LittleEndian.Uint32(got), m.sectors[at], m.earlier[at])
		}
	}
	return nil
}

// content returns a block's tokens, and whether any is not zero.
func (m *modelImage) content(block int) (c [blockSectors]token, mapped bool) {
	copy(c[:], m.sectors[min(block*blockSectors, len(m.sectors)):])
	return c, c != [blockSectors]token{}
}

func (m *modelImage) blocks() int { return (len(m.sectors) + blockSectors - 1) / blockSectors }

// model is the naive twin of a pool, by export name.
type model map[string]*modelImage

func (m model) copy() model {
	c := model{}
	for name, image := range m {
		c[name] = image.copy()
	}
	return c
}

func (m model) flush() {
	for _, image := range m {
		clear(image.earlier)
		clear(image.unanswered)
	}
}

// answered notes that every write so far has returned.
func (m model) answered() {
	for _, image := range m {
		clear(image.unanswered)
	}
}

// keepAnswered allows only the writes that never returned to be lost.
func (m model) keepAnswered() {
	for _, image := range m {
		image.earlier = maps.Clone(image.unanswered)
	}
}

// names leaves out what is only kept.
func (m model) names() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(name string) bool { return strings.HasPrefix(name, keptPrefix) })
}

func (m model) volumes() []string {
	return slices.DeleteFunc(m.names(), func(name string) bool { return strings.Contains(name, "@") })
}

func (m model) snapshots() []string {
	return slices.DeleteFunc(m.names(), func(name string) bool { return !strings.Contains(name, "@") })
}

// family returns a volume and its snapshots.
func (m model) family(volume string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(name string) bool { return name != volume && !strings.HasPrefix(name, volume+"@") })
}
