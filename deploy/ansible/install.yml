- name: Choose the virtual environment
  ansible.builtin.shell: >-
    printf %s/venv {{ shiftcast_prefix | quote if shiftcast_prefix is defined else '"$HOME/.local/share/shiftcast"' }}
  register: venv
  changed_when: false

- name: Install from the control machine's package
  vars:
    given: "{{ ['.' | realpath, shiftcast_package | expanduser] | path_join | normpath }}"
    package: "{{ archive.path if given is directory else given }}"
    copied: "{{ job.path }}/{{ package | basename }}"
  block:
    - name: Make a file for the sources
      ansible.builtin.tempfile: {prefix: shiftcast-, suffix: .tar}
      register: archive
      when: given is directory
      delegate_to: localhost
      become: false
      changed_when: false

    - name: Pack the sources
      ansible.builtin.shell: >-
        cd {{ given | quote }} &&
        find pyproject.toml setup.py README.md LICENSE codec overlay node -type f ! -name '*.so' ! -name '*.pyc'
        | sort | tar -cf {{ package | quote }} -T -
      when: given is directory
      delegate_to: localhost
      become: false
      changed_when: false

    - name: Copy the package
      ansible.builtin.copy: {src: "{{ package }}", dest: "{{ copied }}", mode: "0600"}
      register: upload
      changed_when: false

    - name: Install it, unless this very package is there
      ansible.builtin.shell:
        cmd: |
          set -e
          venv={{ venv.stdout | quote }}
          [ ! -e "$venv/package-{{ upload.checksum }}" ] || exit 0
          {{ shiftcast_python | default('python3') | quote }} -m venv --clear "$venv"
          "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            {{ shiftcast_pip_args | default([]) | map('quote') | join(' ') }} {{ copied | quote }}
          touch "$venv/package-{{ upload.checksum }}"
          echo installed
      register: installation
      changed_when: installation.stdout is search("installed")

  always:
    - name: Remove the packed sources
      ansible.builtin.file: {path: "{{ archive.path }}", state: absent}
      when: archive.path is defined
      delegate_to: localhost
      become: false
      changed_when: false
