package workload

import (
	"fmt"
	"os"
	"strings"
	"unicode"
)

// Property is one YCSB setting.
type Property struct {
	Name   string // in lower case
	Value  string
	Origin string // such as "workloada:12", for messages
}

// ParseProperty reads name=value. As in Java, a colon or a space may stand for the "=".
func ParseProperty(text, origin string) Property {
	text = strings.TrimSpace(text)
	end := strings.IndexFunc(text, func(r rune) bool { return r == '=' || r == ':' || unicode.IsSpace(r) })
	if end < 0 {
		end = len(text)
	}
	value := strings.TrimSpace(text[end:])
	if strings.HasPrefix(value, "=") || strings.HasPrefix(value, ":") {
		value = strings.TrimSpace(value[1:])
	}
	return Property{strings.ToLower(text[:end]), value, origin}
}

// ReadProperties reads a Java properties file, and notes the line of each setting.
func ReadProperties(path string) ([]Property, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var properties []Property
	lines := newLineScanner(file)
	for number := 1; lines.Scan(); number++ {
		text, origin := strings.TrimSpace(lines.Text()), fmt.Sprintf("%s:%d", path, number)
		if text == "" || text[0] == '#' || text[0] == '!' {
			continue
		}
		for continued(text) {
			text = text[:len(text)-1]
			if !lines.Scan() {
				break
			}
			text += strings.TrimSpace(lines.Text())
			number++
		}
		properties = append(properties, ParseProperty(text, origin))
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("read %s: %w", path, err)
	}
	return properties, nil
}

// continued reports whether a line ends in a backslash that is not itself escaped.
func continued(line string) bool { return (len(line)-len(strings.TrimRight(line, `\`)))%2 == 1 }
