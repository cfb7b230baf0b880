// Package secret checks the token that a request gives.
package secret

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"strings"
)

// A Token is a secret that clients must give. The zero Token admits nobody.
type Token struct {
	// Hashes are of one length, so the time that a comparison takes tells nothing.
	hash  [sha256.Size]byte
	isSet bool
}

// New returns the zero Token for an empty text.
func New(text string) Token {
	if text == "" {
		return Token{}
	}
	return Token{sha256.Sum256([]byte(text)), true}
}

// IsBearerOf reports whether r has the header "Authorization: Bearer" with t.
func (t Token) IsBearerOf(r *http.Request) bool {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && t.equals(given)
}

// IsPasswordOf reports whether r logs in with t, under any name.
func (t Token) IsPasswordOf(r *http.Request) bool {
	_, given, ok := r.BasicAuth()
	return ok && t.equals(given)
}

func (t Token) equals(given string) bool {
	hash := sha256.Sum256([]byte(given))
	return t.isSet && subtle.ConstantTimeCompare(hash[:], t.hash[:]) == 1
}
