package config

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

var (
	durationUnits = map[string]int64{
		"ns": 1, "us": int64(time.Microsecond), "µs": int64(time.Microsecond), "ms": int64(time.Millisecond),
		"s": int64(time.Second), "m": int64(time.Minute), "min": int64(time.Minute), "h": int64(time.Hour), "d": int64(day),
	}
	// As in PostgreSQL, a kB is 1024 bytes.
	sizeUnits = map[string]int64{
		"b": 1, "kb": 1 << 10, "mb": 1 << 20, "gb": 1 << 30, "tb": 1 << 40,
		"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	}
	termPattern = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,20})?) *(\pL*) *`)
)

// sumTerms adds up terms such as "1h30min". A number alone counts in units of
// bare. The arithmetic is exact, so a formatted value parses back unchanged.
func sumTerms(s string, units map[string]int64, bare int64) (total int64, ok bool) {
	sum := new(big.Rat)
	for rest := s; ; {
		m := termPattern.FindStringSubmatch(rest)
		if m == nil {
			return 0, false
		}
		unit, known := units[m[2]]
		if m[2] == "" && m[0] == s {
			unit, known = bare, true
		}
		amount, valid := new(big.Rat).SetString(m[1])
		if !known || !valid {
			return 0, false
		}
		sum.Add(sum, amount.Mul(amount, big.NewRat(unit, 1)))
		if rest = rest[len(m[0]):]; rest == "" {
			whole := new(big.Int).Quo(sum.Num(), sum.Denom())
			return whole.Int64(), whole.IsInt64()
		}
	}
}

func asQuantity(v any, units map[string]int64, bare int64, want string) (int64, error) {
	s, ok := scalarText(v)
	if !ok {
		return 0, wrongType(want, v)
	}
	// Fields also splits at the no-break space that typesetting puts before a unit.
	s = strings.ToLower(strings.Join(strings.Fields(s), " "))
	if strings.HasPrefix(s, "-") {
		return 0, errors.New("must not be negative")
	}
	n, ok := sumTerms(s, units, bare)
	if !ok {
		return 0, errors.New("must be " + want)
	}
	return n, nil
}

func asDuration(v any) (time.Duration, error) {
	n, err := asQuantity(v, durationUnits, int64(time.Second),
		`a number of seconds or a duration such as "500ms" or "1.5s" (units: ms, s, min, h, d)`)
	return time.Duration(n), err
}

func durationBetween(low, high time.Duration) parser[time.Duration] {
	return func(v any) (time.Duration, error) {
		d, err := asDuration(v)
		if err == nil && (d < low || d > high) {
			err = fmt.Errorf("must be from %s to %s; a number without a unit means seconds", formatDuration(low), formatDuration(high))
		}
		return d, err
	}
}

func asSize(v any) (int64, error) {
	return asQuantity(v, sizeUnits, 1, `a number of bytes or a size such as "16MB" (units: B, kB, MB, GB, TB, KiB, MiB, GiB)`)
}

func formatDuration(d time.Duration) string {
	for _, name := range []string{"d", "h", "min"} {
		if unit := durationUnits[name]; d > 0 && int64(d)%unit == 0 {
			return strconv.FormatInt(int64(d)/unit, 10) + name
		}
	}
	return d.String()
}

// FormatSize rounds a number of bytes for display, in PostgreSQL's units of
// 1024: "0 B", "12 kB", "1.5 MB".
func FormatSize(bytes int64) string {
	size, units := float64(bytes), []string{"B", "kB", "MB", "GB", "TB"}
	for len(units) > 1 && math.Abs(math.Round(size)) >= 1024 {
		size, units = size/1024, units[1:]
	}
	decimals := 0
	if math.Abs(size) < 10 {
		decimals = 1
	}
	return strings.TrimSuffix(strconv.FormatFloat(size, 'f', decimals, 64), ".0") + " " + units[0]
}
