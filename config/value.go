package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// A parser checks and converts a value. Its errors complete a sentence that
// starts with the key.
type parser[T any] func(value any) (T, error)

// An argument is text from the command line. It has no type of its own, so each
// parser reads it as the type that it wants.
type argument string

func rawText(v any) (string, bool) {
	if a, ok := v.(argument); ok {
		return string(a), true
	}
	s, ok := v.(string)
	return s, ok
}

func number(v any) (float64, bool) {
	if n, ok := v.(int64); ok {
		return float64(n), true
	}
	f, ok := v.(float64)
	return f, ok
}

// scalarText spells text or a number as text.
func scalarText(v any) (string, bool) {
	switch v := v.(type) {
	case int64:
		return strconv.FormatInt(v, 10), true
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64), true
	}
	return rawText(v)
}

// asText takes one line with nothing in it that an editor would hide.
func asText(v any) (string, error) {
	s, ok := rawText(v)
	if !ok {
		return "", wrongType(`text in "quotes"`, v)
	}
	if !utf8.ValidString(s) {
		return "", errNotUTF8
	}
	if err := findInvisible(s); err != nil {
		return "", err
	}
	return strings.TrimSpace(s), nil
}

var errNotUTF8 = errors.New("is not UTF-8; check the encoding of your terminal")

func asBool(v any) (bool, error) {
	switch v := v.(type) {
	case bool:
		return v, nil
	case argument:
		switch strings.ToLower(strings.TrimSpace(string(v))) {
		case "true", "on", "yes":
			return true, nil
		case "false", "off", "no":
			return false, nil
		}
	}
	return false, wrongType("true or false", v)
}

func intBetween(low, high int64) parser[int] {
	return func(v any) (int, error) {
		want := fmt.Sprintf("a whole number from %d to %d", low, high)
		n, ok := v.(int64)
		if a, isArgument := v.(argument); isArgument {
			parsed, err := strconv.ParseInt(strings.TrimSpace(string(a)), 10, 64)
			n, ok = parsed, err == nil
		}
		if !ok {
			return 0, wrongType(want, v)
		}
		if n < low || n > high {
			return 0, errors.New("must be " + want)
		}
		return int(n), nil
	}
}

func oneOf(choices ...string) parser[string] {
	return func(v any) (string, error) {
		s, _ := rawText(v)
		if s = strings.ToLower(strings.TrimSpace(s)); !slices.Contains(choices, s) {
			return "", fmt.Errorf(`must be one of "%s"`, strings.Join(choices, `", "`))
		}
		return s, nil
	}
}

// optional lets "" mean unset, which is what a template gives for no value.
func optional(parse parser[string]) parser[string] {
	return func(v any) (string, error) {
		if v == "" {
			return "", nil
		}
		return parse(v)
	}
}

func wrongType(want string, v any) error {
	var got string
	switch v.(type) {
	case string:
		got = "text in quotes"
	case bool:
		got = "a boolean"
	case int64:
		got = "a number"
	case float64:
		got = "a decimal number"
	case time.Time:
		got = "a date or time"
	case []any, []map[string]any:
		got = "a list"
	case table, map[string]any:
		got = "a table"
	case nil:
		got = "null"
	default:
		return errors.New("must be " + want)
	}
	return fmt.Errorf("must be %s, not %s", want, got)
}
