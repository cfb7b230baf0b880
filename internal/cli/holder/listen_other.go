//go:build !unix

package holder

import (
	"net"
	"os"
	"path/filepath"
)

// listen relies on Windows to give the socket the access list of its folder.
func listen(dir string) (net.Listener, error) {
	_ = os.Remove(filepath.Join(dir, socketName)) // if a killed holder's stays, bind fails
	listener, err := bind(dir, socketName)
	if err != nil {
		return nil, err
	}
	return listener, nil
}
