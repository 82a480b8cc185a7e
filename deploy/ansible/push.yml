- name: Find the user that logs in
  ansible.builtin.command: id -un
  vars: {ansible_become: false}
  register: login_user
  changed_when: false

- name: Describe each host to push
  ansible.builtin.set_fact:
    shiftcast_login: "{{ 'sh -c' if ansible_connection | default('ssh') == 'local' else ssh }}"
    shiftcast_shell: "{{ '' if job.owner == login_user.stdout else 'sudo -n -H -u ' ~ job.owner | quote }} sh -c"
    shiftcast_line: "{{ inventory_hostname }} {{ program }} get-args={{ get_args | map('quote') | join(' ') | quote }}"
  vars:
    program: "{{ '' if installs else 'program=' ~ shiftcast_command | default('shiftcast') | quote }}"
    get_args: >-
      {{ ['--output', shiftcast_dest] + (['--overwrite'] if shiftcast_overwrite | default(false) | bool else [])
         + timeout_args + shiftcast_get_args | default([]) }}
    given: >-
      {{ query('config', 'ssh_executable', 'ssh_args', 'ssh_common_args', 'ssh_extra_args', 'port',
               'private_key_file', 'host_key_checking', plugin_type='connection', plugin_name='ssh') }}
    ssh: >-
      {{ given[0] | quote }} -T -oBatchMode=yes -oCompression=no -oControlPath=none {{ given[1:4] | select | join(' ') }}
      {{ '-p ' ~ given[4] if given[4] else '' }} {{ '-i ' ~ given[5] | quote if given[5] else '' }}
      {{ '' if given[6] else '-oStrictHostKeyChecking=no' }}
      -l {{ login_user.stdout | quote }} {{ ansible_host | default(inventory_hostname) | quote }}

- name: Run push on the control machine
  delegate_to: localhost
  become: false
  run_once: true
  block:
    - name: Make a file for the remote shell
      ansible.builtin.tempfile: {prefix: shiftcast-rsh-}
      register: rsh
      changed_when: false

    - name: Write the remote shell
      ansible.builtin.template: {src: rsh.j2, dest: "{{ rsh.path }}", mode: "0600"}
      changed_when: false

    - name: Push
      ansible.builtin.shell:
        cmd: "{{ argv | map('quote') | join(' ') }} | tail -n 2"
        stdin: "{{ ansible_play_hosts | map('extract', hostvars, 'shiftcast_line') | join(newline) }}"
      vars:
        newline: "\n"
        argv: >-
          {{ [shiftcast_send_command | default('shiftcast'), 'push', source_path, ':', '--hosts', '/dev/stdin', '--json',
              '--rsh', 'sh ' ~ rsh.path | quote] + timeout_args + (['--install'] if installs else [])
             + shiftcast_send_args | default([]) }}
      register: push
      changed_when: false

  always:
    - name: Remove the remote shell
      ansible.builtin.file: {path: "{{ rsh.path }}", state: absent}
      when: rsh.path is defined
      changed_when: false

- name: Require a verified copy
  ansible.builtin.fail:
    msg: "{{ result.failed[inventory_hostname] | default(push.stderr) }}"
  vars:
    result: >-
      {{ push.stdout_lines | map('from_json') | selectattr('event', '==', 'pushed') | first
         | default({'verified': [], 'failed': {} }) }}
  when: inventory_hostname not in result.verified

- name: See whether the copy or the installation changed
  ansible.builtin.shell: >-
    find {{ [shiftcast_dest, source_path | basename] | path_join | quote }} -cnewer {{ job.path | quote }} | head -n 1;
    {% if installs %}find "$HOME/.local/share/shiftcast" -maxdepth 1 -cnewer {{ job.path | quote }}{% endif %}
  register: newer
  changed_when: newer.stdout != ""
