package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// parseJSON reads text that starts with '{'.
func parseJSON(path, text string) (document, error) {
	var whole json.RawMessage
	if bad, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text), &whole)); ok {
		return document{}, syntaxError(path, text, lineAt(text, int(bad.Offset)-1), "not valid JSON: "+bad.Error())
	}
	r := jsonReader{text: text, decoder: json.NewDecoder(strings.NewReader(text))}
	r.decoder.UseNumber()
	if err := r.object(""); err != nil {
		return document{}, atLine(path, 0, fmt.Errorf("not valid JSON: %w", err))
	}
	return document{path, r.entries}, nil
}

// jsonReader walks tokens, because decoding into a map would lose the lines
// and hide a repeated key.
type jsonReader struct {
	text    string
	decoder *json.Decoder
	entries []entry
}

func (r *jsonReader) object(prefix string) error {
	if _, err := r.decoder.Token(); err != nil {
		return err
	}
	for r.decoder.More() {
		if err := r.member(prefix); err != nil {
			return err
		}
	}
	_, err := r.decoder.Token()
	return err
}

func (r *jsonReader) member(prefix string) error {
	name, err := r.decoder.Token()
	if err != nil {
		return err
	}
	offset := int(r.decoder.InputOffset())
	e := entry{key: prefix + fmt.Sprint(name), line: lineAt(r.text, offset)}
	if strings.HasPrefix(strings.TrimLeft(r.text[offset:], ": \t\n"), "{") {
		e.value = table{}
		r.entries = append(r.entries, e)
		return r.object(e.key + ".")
	}
	if err := r.decoder.Decode(&e.value); err != nil {
		return err
	}
	if n, ok := e.value.(json.Number); ok {
		e.value = jsonNumber(n)
	}
	r.entries = append(r.entries, e)
	return nil
}

func jsonNumber(n json.Number) any {
	if whole, err := n.Int64(); err == nil {
		return whole
	}
	f, _ := n.Float64() // too large becomes infinite, which no key takes
	return f
}
